// Before and after, one over the other, with a border that can be moved. A zoom of 1 shows the result's own pixels.

const [viewer, frame, before, after, comparing, split, handle, zoom] =
  ["viewer", "window", "before", "after", "comparing", "split", "handle", "zoom"].map((id) => document.getElementById(id));

const centre = { x: 0.5, y: 0.5 }; // the point of the picture that is in the middle, as shares of its sides
let shown = { x: 1, y: 1 }; // its size on the screen

function layOut() {
  const { naturalWidth: width, naturalHeight: height } = after.hidden ? before : after;
  const room = { x: frame.clientWidth, y: frame.clientHeight };
  const factor = Number(zoom.querySelector(":checked").value) || Math.min(room.x / width, room.y / height);
  viewer.style.setProperty("--split", `${split.value}%`);
  if (!width) return;
  shown = { x: width * factor, y: height * factor };
  const [left, top] = ["x", "y"].map((axis) => {
    const margin = Math.min(room[axis] / shown[axis], 1) / 2;
    centre[axis] = Math.min(Math.max(centre[axis], margin), 1 - margin);
    return Math.round(room[axis] / 2 - centre[axis] * shown[axis]);
  });
  for (const image of [before, after]) {
    Object.assign(image.style, { left: `${left}px`, top: `${top}px`, width: `${shown.x}px`, height: `${shown.y}px` });
  }
  viewer.classList.toggle("magnified", factor >= 1 && Number.isInteger(factor));
}

function move(x, y) {
  centre.x += x / shown.x;
  centre.y += y / shown.y;
  layOut();
}

function onDrag(element, follow) {
  let last;
  element.addEventListener("pointerdown", (event) => {
    if (event.isPrimary && event.button === 0) element.setPointerCapture((last = event).pointerId);
  });
  element.addEventListener("pointermove", (event) => {
    if (event.pointerId !== last?.pointerId || !element.hasPointerCapture(event.pointerId)) return;
    follow(event, last);
    last = event;
  });
}

onDrag(frame, (now, last) => move(last.clientX - now.clientX, last.clientY - now.clientY));
onDrag(handle, (now) => {
  const { left, width } = frame.getBoundingClientRect();
  split.value = (100 * (now.clientX - left)) / width;
  layOut();
});
frame.addEventListener("wheel", (event) => event.ctrlKey || move(event.deltaX, event.deltaY), { passive: true });
frame.addEventListener("keydown", (event) => {
  const step = { ArrowLeft: [-80, 0], ArrowRight: [80, 0], ArrowUp: [0, -80], ArrowDown: [0, 80] }[event.key];
  if (!step) return;
  event.preventDefault();
  move(...step);
});
viewer.addEventListener("input", layOut);
new ResizeObserver(layOut).observe(frame);

function put(image, decoded) {
  URL.revokeObjectURL(image.src);
  if (decoded) image.src = decoded.src;
  else image.removeAttribute("src");
  image.hidden = !decoded;
  comparing.hidden = before.hidden || after.hidden;
  viewer.hidden = false;
  layOut();
}

for (const image of [before, after]) image.addEventListener("load", layOut);

// Each takes an image that has been decoded, or null for none.
export const showAfter = (decoded) => put(after, decoded);

export function showBefore(decoded) {
  Object.assign(centre, { x: 0.5, y: 0.5 });
  put(before, decoded);
}
