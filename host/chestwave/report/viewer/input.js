// Mouse, touch, wheel and keyboard input of the viewer.

// A pointer that moves less than this is a click, not a drag.
const DRAG_THRESHOLD_PX = 5;
// The maximum distance between a pointer and the event that it hits.
export const MOUSE_TOLERANCE_PX = 4;
const TOUCH_TOLERANCE_PX = 14;
// The limit of the natural logarithm of the zoom factor for one wheel event.
const MAX_WHEEL_ZOOM_EXPONENT = 0.4;

/**
 * Adds the pointer and wheel listeners to `timeline`, which shows a recording of `duration_s`.
 *
 * `viewer` has the viewer's `state`, `setRange(from, to)` and the callbacks `onHover(position)`,
 * `onClick(position, tolerancePx)`, `onDrag(startTime, time)` and `onDragEnd(isMarking)`.
 */
export function addPointerListeners(timeline, duration_s, viewer) {
  addDragListeners(timeline, viewer);
  addWheelListener(timeline, viewer);
  addMinimapListeners(timeline.minimap, duration_s, viewer);
}

/** A mouse drag selects an interval. One finger pans, or selects in marking mode. Two fingers zoom. */
function addDragListeners({ surface, getPointerPosition }, viewer) {
  const { state } = viewer;
  // For each pressed pointer: the `time` at which it was pressed, and its current `fraction` of the width.
  const pointers = new Map();
  let drag = null;

  /** Sets the range so that each pointer stays over the time at which it was pressed. */
  function panAndZoom() {
    const [first, second] = pointers.values();
    const width = second ? (second.time - first.time) / (second.fraction - first.fraction) : state.to - state.from;
    if (width > 0 && width < Infinity) {
      viewer.setRange(first.time - first.fraction * width, first.time + (1 - first.fraction) * width);
    }
  }

  surface.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    const { time, fraction } = getPointerPosition(event);
    surface.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, { time, fraction });
    const isSelecting = event.pointerType === "mouse" || state.isMarking;
    if (pointers.size > 1) drag = { hasMoved: true };
    else drag = { startX: event.clientX, startTime: time, isSelecting, hasMoved: false };
  });
  surface.addEventListener("pointermove", (event) => {
    const position = getPointerPosition(event);
    if (event.pointerType === "mouse") viewer.onHover(position);
    if (!pointers.has(event.pointerId)) return;
    pointers.get(event.pointerId).fraction = position.fraction;
    drag.hasMoved ||= Math.abs(event.clientX - drag.startX) >= DRAG_THRESHOLD_PX;
    if (!drag.hasMoved) return;
    if (drag.isSelecting) viewer.onDrag(drag.startTime, position.time);
    else panAndZoom();
  });
  surface.addEventListener("pointerup", (event) => {
    if (!pointers.delete(event.pointerId)) return;
    const tolerancePx = event.pointerType === "mouse" ? MOUSE_TOLERANCE_PX : TOUCH_TOLERANCE_PX;
    if (!drag.hasMoved) viewer.onClick(getPointerPosition(event), tolerancePx);
    else if (drag.isSelecting) viewer.onDragEnd(event.shiftKey || state.isMarking);
  });
  surface.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  surface.addEventListener("pointerleave", (event) => {
    if (event.pointerType === "mouse") viewer.onHover(null);
  });
}

/** The wheel zooms with Ctrl, and pans horizontally or with Shift. A vertical wheel alone scrolls the page. */
function addWheelListener({ surface, getPointerPosition }, { state, setRange }) {
  function handleWheel(event) {
    const { deltaX, deltaY, shiftKey } = event;
    const isZoom = event.ctrlKey || event.metaKey;
    if (!isZoom && !shiftKey && Math.abs(deltaX) <= Math.abs(deltaY)) return;
    event.preventDefault();
    const { fraction, secondsPerPixel } = getPointerPosition(event);
    const width = state.to - state.from;
    if (isZoom) {
      const exponent = Math.max(-MAX_WHEEL_ZOOM_EXPONENT, Math.min(MAX_WHEEL_ZOOM_EXPONENT, deltaY / 100));
      const newWidth = width * Math.exp(exponent);
      const from = state.from + fraction * (width - newWidth);
      setRange(from, from + newWidth);
    } else {
      const from = state.from + (shiftKey ? deltaX + deltaY : deltaX) * secondsPerPixel;
      setRange(from, from + width);
    }
  }
  surface.addEventListener("wheel", handleWheel, { passive: false });
}

/** Pressing the minimap centres the range on the pointer, and zooms in if the whole recording was visible. */
function addMinimapListeners(minimap, duration_s, { state, setRange }) {
  function centreOnPointer(event) {
    if (!event.buttons) return;
    const width = state.to - state.from;
    const halfWidth = (width < duration_s ? width : duration_s / 10) / 2;
    const time = (event.offsetX / minimap.clientWidth) * duration_s;
    setRange(time - halfWidth, time + halfWidth);
  }
  minimap.addEventListener("pointerdown", centreOnPointer);
  minimap.addEventListener("pointermove", centreOnPointer);
}

/**
 * Handles keyboard shortcuts while `element` is on screen, until `signal` aborts.
 *
 * A key runs its function in `shiftActions` (with Shift) or `actions`, or else clicks the button in `element` that
 * has it as `data-key`. A held key does not repeat the click of a button with `data-ignore-repeat`.
 */
export function addKeyboardListener(element, actions, shiftActions, signal) {
  function handleKeydown(event) {
    const { target, shiftKey } = event;
    const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
    const isForSelect = target.matches("select") && element.contains(target) && key.length > 1;
    const isBrowserShortcut = event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z" && key !== "y");
    const { top, bottom } = element.getBoundingClientRect();
    const isOffScreen = bottom < 0 || top > innerHeight;
    if (target.matches("input, textarea") || isForSelect || isBrowserShortcut || isOffScreen) return;

    // Shift+Z is the common alternative for Redo.
    const buttonKey = key === "z" && shiftKey ? "y" : key;
    const button = [...element.querySelectorAll("[data-key]")].find(({ dataset }) => dataset.key === buttonKey);
    const action = (shiftKey && shiftActions[key]) || actions[key];
    if (!action && !button) return;
    event.preventDefault();
    if (action) action();
    else if (!event.repeat || !("ignoreRepeat" in button.dataset)) button.click();
  }
  addEventListener("keydown", handleKeydown, { signal });
}
