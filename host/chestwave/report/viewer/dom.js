// DOM helpers. Strings are only inserted as text nodes, so user text is never parsed as HTML.

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";

/**
 * Creates an element. `tag` may include classes, as in "p.note". Each of `parts` is a child node, a string, or an
 * object of attributes, in which a key that starts with "on" adds an event listener. Falsy parts are ignored.
 */
export function createElement(tag, ...parts) {
  const [name, ...classes] = tag.split(".");
  const isSvg = name === "svg" || name === "path";
  const element = isSvg ? document.createElementNS(SVG_NAMESPACE, name) : document.createElement(name);
  element.classList.add(...classes);
  for (const part of parts) {
    if (part?.constructor === Object) setAttributes(element, part);
    else element.append(part || "");
  }
  return element;
}

function setAttributes(element, attributes) {
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else element.setAttribute(key, value);
  }
}

/** Creates a button with an optional keyboard `shortcut` and an optional accessible `label` that replaces `text`. */
export function createButton(text, onclick, shortcut, label) {
  const button = createElement("button", { onclick }, text);
  if (shortcut) setAttributes(button, { "data-key": shortcut, title: `${label ?? text} (${shortcut.toUpperCase()})` });
  if (label) button.setAttribute("aria-label", label);
  return button;
}

/** Sets the text of `element` only if it differs, since replacing it clears the user's text selection. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Sets the text of `element`, or hides the element if `text` is falsy. */
export function setTextOrHide(element, text) {
  setText(element, text || "");
  element.hidden = !text;
}

const renderedJsonByElement = new WeakMap();

/** Fills `element` with `createChild(item)` for each of `items`, unless they equal those of the previous call. */
export function renderList(element, items, createChild) {
  const json = JSON.stringify(items);
  if (renderedJsonByElement.get(element) === json) return;
  renderedJsonByElement.set(element, json);
  element.replaceChildren(...items.map(createChild));
}

/** Returns the value of the CSS custom property `--name`. */
export function getCssColour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}
