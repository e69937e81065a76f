// Choosing a picture and a job, and asking the server. What comes from a file or the server is only ever set as text.

import { showAfter, showBefore } from "./viewer.js";

const $ = (id) => document.getElementById(id);
const STRENGTHS = [0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 3, 4];

let models = []; // as GET /v1 lists them
let strengths = [1]; // the stops of the slider
let picture = null; // the file, and whether the viewer has it yet
let running = new AbortController();

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The server

// With XMLHttpRequest, since fetch does not tell how much has been sent.
function ask(path, { body, signal, headers = {}, onSent } = {}) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const request = Object.assign(new XMLHttpRequest(), { responseType: "blob" });
    const token = String.fromCharCode(...new TextEncoder().encode($("token").value.trim()));
    request.open(body ? "POST" : "GET", path);
    if (token) request.setRequestHeader("Authorization", `Bearer ${token}`);
    for (const header of Object.entries(headers)) request.setRequestHeader(...header);
    request.upload.onprogress = (event) => onSent?.(event.loaded / event.total);
    request.onloadend = async () => {
      if (request.status === 200) return resolve(request);
      const said = await request.response?.text().then((text) => JSON.parse(text).error).catch(() => null);
      const cause = request.status ? `the server answered ${request.status}` : "the server cannot be reached";
      reject(Object.assign(new Error(said ?? cause), { status: request.status }));
    };
    signal?.addEventListener("abort", () => request.abort());
    request.send(body);
  });
}

const askForJson = async (path) => JSON.parse(await (await ask(path)).response.text());

// What the browser cannot decode, such as TIFF, the server turns into a PNG.
async function decoded(file, signal, converted = false) {
  const image = element("img", { src: URL.createObjectURL(file) });
  await new Promise((settle) => (image.onload = image.onerror = settle));
  if (image.naturalWidth && !signal.aborted) return image;
  URL.revokeObjectURL(image.src);
  signal.throwIfAborted();
  return converted ? null : decoded((await ask("preview", { body: file, signal })).response, signal, true);
}

// The options

function chain() {
  const first = models[$("options").elements.model.value];
  $("then").disabled = first.name.includes(","); // a chain that was given at the start is served only as it is
  return $("then").value && !$("then").disabled ? [first, models[$("then").value]] : [first];
}

function options() {
  const strength = strengths[$("strength").value];
  const all = { strength: strength === 1 ? "" : strength, width: $("width").value, format: $("format").value };
  return Object.entries(all).filter(([, value]) => value);
}

function shellWord(text) {
  return /^[\w.,/+-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

function showOptions() {
  const chosen = strengths[$("strength").value] ?? 1;
  const own = chain().filter((model) => model.has_strength);
  const ranges = (own.length ? own : chain()).map((model) => model.strengths);
  strengths = STRENGTHS.filter((stop) => ranges.every(([least, most]) => least <= stop && stop <= most));
  $("strength").max = strengths.length - 1;
  $("strength").value = strengths.indexOf(strengths.includes(chosen) ? chosen : 1);
  $("strength").ariaValueText = $("amount").value = strengths[$("strength").value];
  const engine = chain().map((model) => model.engine).join(",");
  const flags = options().flatMap(([name, value]) => [`--${name}`, String(value)]);
  const name = (picture?.file.name ?? "photo.jpg").replace(/^-/, "./-");
  $("command").textContent = ["pnen-infer", "--engine", engine, ...flags, name].map(shellWord).join(" ");
  $("copy").textContent = "Copy";
}

async function listModels() {
  try {
    ({ models } = await askForJson("v1"));
  } catch (error) {
    $("signin").hidden = error.status !== 401;
    $("error").textContent = error.status !== 401 ? error.message : $("token").value && "that token is wrong";
    return $("token").focus();
  }
  const groups = new Map();
  for (const [value, { name, job, scale }] of models.entries()) {
    const title = job ?? "other models";
    if (!groups.has(title)) groups.set(title, element("div", { role: "group", ariaLabel: title }, element("p", {}, title)));
    groups.get(title).append(element("label", {}, element("input", { type: "radio", name: "model", value, checked: !value }), name));
    if (scale > 1 && !name.includes(",")) $("then").append(element("option", { value }, name));
  }
  $("jobs").append(...groups.values());
  $("chaining").hidden = $("then").length === 1;
  [$("signin").hidden, $("options").hidden, $("error").textContent] = [true, false, ""];
  $("strength").value = (strengths = [1]).length - 1;
  run();
}

// A run

function showProgress(words, share) {
  $("status").textContent = words;
  if (share) $("progress").value = share;
  else $("progress").removeAttribute("value");
}

async function followWork(id, name, signal) {
  for (showProgress(`Running ${name}…`); !signal.aborted; ) {
    await new Promise((wake) => setTimeout(wake, 500));
    const { done, total } = signal.aborted ? {} : await askForJson(`progress/${id}`).catch(() => ({}));
    if (total > 1 && !signal.aborted) showProgress(`Running ${name}… ${Math.floor((100 * done) / total)}%`, done / total);
  }
}

function showBusy(busy) {
  document.body.classList.toggle("busy", busy);
  $("progress").hidden = !busy;
}

function offer(reply, name) {
  const extension = reply.getResponseHeader("Content-Disposition").match(/\.\w+/)[0];
  $("download").href = URL.createObjectURL(reply.response);
  $("download").download = `${picture.file.name.replace(/\.[^.]*$/, "")}_${name.replaceAll(",", "_")}${extension}`;
  $("notices").append(...JSON.parse(reply.getResponseHeader("Pnen-Notices")).map((text) => element("li", {}, text)));
}

// A new one cancels the last, on the server too.
async function run() {
  if (!models.length) return;
  showOptions();
  if (!picture) return;
  running.abort();
  const { signal } = (running = new AbortController());
  const [name, id, start] = [chain().map((model) => model.name).join(","), Math.random().toString(36), performance.now()];
  const working = new AbortController();
  signal.addEventListener("abort", () => working.abort());
  URL.revokeObjectURL($("download").href);
  $("download").removeAttribute("href");
  $("error").textContent = $("notices").textContent = "";
  showBusy(true);
  showProgress("Sending…");
  try {
    if (!picture.shown) showBefore(await decoded(picture.file, signal));
    picture.shown = true;
    const onSent = (share) => (share < 1 ? showProgress("Sending…", share) : followWork(id, name, working.signal));
    const path = `v1/${encodeURIComponent(name)}?${new URLSearchParams(options())}`;
    const reply = await ask(path, { body: picture.file, signal, headers: { "X-Request-Id": id }, onSent });
    working.abort();
    const seconds = ((performance.now() - start) / 1000).toFixed(1);
    const result = await decoded(reply.response, signal);
    showAfter(result);
    offer(reply, name);
    const size = result ? `${result.naturalWidth}×${result.naturalHeight}` : "too large to show here";
    $("status").textContent = `${name} in ${seconds} s · ${size} · ${Math.ceil(reply.response.size / 1000).toLocaleString("en")} kB`;
  } catch (error) {
    if (signal.aborted) return;
    working.abort();
    showAfter(null);
    [$("viewer").hidden, $("welcome").hidden] = [!picture.shown, picture.shown];
    [$("status").textContent, $("error").textContent] = ["", error.message];
  }
  showBusy(false);
}

function open(file) {
  if (!file) return;
  picture = { file, shown: false };
  $("name").textContent = file.name;
  [$("welcome").hidden, $("another").hidden, $("download").hidden] = [true, false, false];
  showAfter(null);
  showBefore(null);
  run();
}

// Events

$("choose").onclick = $("another").onclick = () => $("file").click();
$("file").onchange = () => {
  open($("file").files[0]);
  $("file").value = "";
};
$("sample").onclick = async () => {
  const smoothing = models.findIndex((model) => model.name === "l0"); // the sample has no noise to remove
  if (smoothing > 0 && $("options").elements.model.value === "0") $("options").elements.model.value = smoothing;
  open(new File([(await ask("sample.jpg")).response], "coffee.jpg"));
};
document.onpaste = (event) => open(event.clipboardData.files[0]);
document.ondragover = document.ondragleave = document.ondrop = (event) => {
  event.preventDefault();
  document.body.classList.toggle("dropping", event.type === "dragover");
  if (event.type !== "drop") return;
  if (!event.dataTransfer.files.length) $("error").textContent = "that was no file; copy the picture, and paste it here";
  open(event.dataTransfer.files[0]);
};
$("options").oninput = showOptions;
$("options").onchange = run;
$("options").onsubmit = (event) => event.preventDefault();
$("signin").onsubmit = (event) => {
  event.preventDefault();
  listModels();
};
$("copy").onclick = async () => {
  getSelection().selectAllChildren($("command")); // without HTTPS, a page gets no clipboard
  await navigator.clipboard?.writeText($("command").textContent);
  $("copy").textContent = navigator.clipboard ? "Copied" : "Selected";
};

listModels();
