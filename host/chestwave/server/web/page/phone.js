// The view that gives the push URL for the Sensor Logger app.

import { pollServer, postToken } from "./api.js";
import { createElement, setText, setTextOrHide } from "./dom.js";
import { capitalize } from "./format.js";
import { getSession } from "./session.js";

const POLL_INTERVAL_MS = 1000;
const LOOPBACK_HOST_PATTERN = /^(localhost|127\.[\d.]+|\[::1\])$/;
const LABEL_BY_AXES = {
  "": "Leave posture out",
  android: "Android, or iPhone with standardised units and frames",
  ios: "iPhone, as it comes",
};
const SETUP_STEPS = [
  "Install Sensor Logger, and switch on Accelerometer and Gravity.",
  "In its settings, under Data Streaming, switch on HTTP Push. Type the address as the Push URL, " +
    "or scan the code with the camera and paste it. Keep the batch period at 1 s or less.",
  "Lie down with the phone on your breastbone, its screen outwards and its top towards your head. " +
    "Start recording, and keep still.",
];

function createInstructions({ subject, study, address, code }) {
  return [
    createElement("h2", "The address for ", subject, study && `, in study ${study}`),
    createElement("code.address", address),
    createElement("img.code", { src: code, alt: "The address as a QR code" }),
    createElement("ol", ...SETUP_STEPS.map((text) => createElement("li", text))),
    createElement("p.note", "Whoever has this address can add recordings under that name, and read none."),
  ];
}

function createLoopbackWarning() {
  return createElement(
    "p.problem",
    "A phone cannot reach ",
    createElement("code", location.hostname),
    ". Start the server with ",
    createElement("code", "--host ADDRESS --allow-http"),
    ", giving this computer's address on a network that you trust, and open this page there.",
  );
}

/** Returns the error message for a response `body` of api/phone-address, if any. */
function getAddressError({ error, visible, study }) {
  if (error || visible !== false) return error;
  // A recording's study is permanent, so no address is shown for a study that the user cannot see.
  const target = study ? `study ${study}` : "no study";
  return `this token sends to ${target}, so you would not see its data: make one with the command above`;
}

/** Subject IDs repeat between studies and devices, so only the sender's directory identifies its recordings. */
function isFromSender(row, sender) {
  return row.phone && row.study === sender.study && row.file.startsWith(`${sender.directory}/`);
}

export function mountPhoneSetup(main, signal) {
  const tokenInput = createElement("input", {
    required: "",
    autocomplete: "off",
    autocapitalize: "none",
    spellcheck: "false",
    oninput: () => renderAddress({}),
  });
  const axesOptions = Object.entries(LABEL_BY_AXES).map(([value, label]) => createElement("option", { value }, label));
  const axesSelect = createElement("select", { onchange: () => tokenInput.value && requestAddress() }, ...axesOptions);
  const tokenCommand = createElement("code");
  const errorMessage = createElement("p.problem", { hidden: "", role: "alert" });
  const resultPanel = createElement("div.panel.stack", { hidden: "" });
  const arrivalMessage = createElement("p", { "aria-live": "polite" });
  let sender;
  let latestRequestId = 0;

  /** Also invalidates pending requests, so that an address is never shown beside another token. */
  function renderAddress(body) {
    latestRequestId += 1;
    const error = getAddressError(body);
    setTextOrHide(errorMessage, error && `${capitalize(error)}.`);
    sender = body.visible ? body : undefined;
    arrivalMessage.replaceChildren();
    resultPanel.hidden = !sender;
    if (sender) resultPanel.replaceChildren(...createInstructions(sender), arrivalMessage);
    else resultPanel.replaceChildren();
  }

  async function requestAddress(event) {
    event?.preventDefault();
    const query = new URLSearchParams({ base: new URL(".", location.href), axes: axesSelect.value });
    const requestId = ++latestRequestId;
    const body = await postToken(`api/phone-address?${query}`, tokenInput.value);
    if (requestId === latestRequestId) renderAddress(body);
  }

  function renderArrival({ body }) {
    const activeRow = sender && body.recordings.find((row) => isFromSender(row, sender) && row.state !== "silent");
    const content = activeRow
      ? createElement("a", { href: `#/recording/${activeRow.id}` }, "Data has arrived: watch it ›")
      : createElement("span.note", "Waiting for the phone …");
    if (arrivalMessage.textContent !== content.textContent) arrivalMessage.replaceChildren(content);
  }

  const heading = createElement(
    "div.heading",
    createElement("a", { href: "#/" }, "‹ All subjects"),
    createElement("h1", "A phone as the sensor"),
  );
  const form = createElement(
    "form.panel.stack",
    { onsubmit: requestAddress },
    createElement("label", "Sender's token", tokenInput),
    createElement("p.note", "Make one on the server with ", tokenCommand, ", one for each phone."),
    createElement("label", "Posture needs the kind of phone", axesSelect),
    createElement("button.main", "Show the address"),
    errorMessage,
  );
  const loopbackWarning = LOOPBACK_HOST_PATTERN.test(location.hostname) && createLoopbackWarning();
  main.append(createElement("div.narrow", heading, createElement("div.stack", loopbackWarning, form, resultPanel)));
  pollServer({ getPath: () => "api/live", getIntervalMs: () => POLL_INTERVAL_MS, signal, onResponse: renderArrival });
  getSession().then((session) => setText(tokenCommand, session.sender_token_command));
  // login.html stores the sender's token of a login link.
  tokenInput.value = sessionStorage.getItem("phone") ?? "";
  if (tokenInput.value) requestAddress();
}
