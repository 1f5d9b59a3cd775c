// The server holds the sites and draws every picture. This page only asks and shows.
const $ = (id) => document.getElementById(id);
const element = (tag, textContent = "") => Object.assign(document.createElement(tag), { textContent });
const siteFields = [...$("fields").elements];
const MOST_PIXELS = 2.5e6;

const map = L.map("map", { zoomControl: false, zoomSnap: 0.25, maxZoom: 22 });
L.control.zoom({ position: "topright" }).addTo(map);
L.control.scale({ position: "bottomright", imperial: false }).addTo(map);
map.attributionControl.setPrefix("Leaflet");
map.createPane("ground").style.zIndex = 250;
map.createPane("picture").style.zIndex = 300;
const online = L.tileLayer("https://tile.openstreetmap.org/{z}/{x}/{y}.png", {
  attribution: "Base map © OpenStreetMap contributors",
  maxNativeZoom: 19,
  maxZoom: 22,
});
const pin = L.circleMarker([0, 0], { radius: 6, color: "white", fillColor: "#d6304a", fillOpacity: 1 });
const ray = L.polyline([], { color: "white", weight: 2, dashArray: "5 5", interactive: false });
const [markers, overlays, requests] = [new Map(), {}, {}];
let state, extent, chosen, server;
let thresholds = "";
let edits = Promise.resolve();
let unanswered = 0;

async function ask(path, query = {}, options = {}) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, options).catch((error) => {
    throw error.name === "AbortError" ? error : new Error("lossmap no longer answers. Is it still running?");
  });
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

// Starting a task aborts the last of its kind, and the server then drops that work too.
async function latest(kind, task) {
  requests[kind]?.abort();
  requests[kind] = new AbortController();
  const { signal } = requests[kind];
  await task(signal).catch((error) => signal.aborted || complain(error.message));
}

function complain(message, field) {
  field?.setAttribute("aria-invalid", Boolean(message));
  (field?.nextElementSibling ?? $("notes")).textContent = message;
}

function fillTable(body, rows) {
  body.replaceChildren();
  for (const cells of rows) body.insertRow().append(...cells.map((text) => element("td", text)));
}

function fillSelect(select, entries, value) {
  select.replaceChildren(...entries.map(([key, text]) => new Option(text, key, false, key === value)));
}

// The old picture stays until the new one can be shown.
async function draw(pane, query, signal, seen = map.getBounds(), name = pane) {
  if (!seen.overlaps(extent)) return;
  const edge = (side, pick) => pick(seen[`get${side}`](), extent[`get${side}`]());
  const box = L.latLngBounds(
    [edge("South", Math.max), edge("West", Math.max)],
    [edge("North", Math.min), edge("East", Math.min)],
  );
  const { x, y } = map.project(box.getSouthEast()).subtract(map.project(box.getNorthWest()));
  const scale = Math.min(devicePixelRatio, Math.sqrt(MOST_PIXELS / (x * y)));
  const frame = { bounds: box.toBBoxString(), size: [Math.ceil(x * scale), Math.ceil(y * scale)] };
  const image = new Image();
  image.src = URL.createObjectURL(await (await ask(pane, { ...frame, ...query }, { signal })).blob());
  await image.decode().finally(() => URL.revokeObjectURL(image.src));
  signal.throwIfAborted();
  overlays[name]?.remove();
  overlays[name] = L.imageOverlay(image, box, { pane }).addTo(map);
}

function showSummary({ legend, labels, now, start, step, of }) {
  $("legend-title").textContent = state.layers[$("layer").value].title;
  $("ramp").hidden = !legend.colours.length;
  $("ramp").style.background = `linear-gradient(90deg, ${legend.colours})`;
  $("ticks").replaceChildren(...legend.ticks.map((text) => element("span", text)));
  $("keys").replaceChildren(...legend.keys.map(([text]) => element("span", text)));
  for (const [k, [, colour]] of legend.keys.entries()) $("keys").children[k].style.borderColor = colour;
  const percent = (share) => (share === undefined ? "" : `${(100 * share).toFixed(1)}%`);
  const points = new Intl.NumberFormat("en", { signDisplay: "exceptZero", maximumFractionDigits: 2 });
  const change = (k) => (start.length ? points.format(100 * (now[k] - start[k])) : "");
  const body = $("shares").tBodies[0];
  fillTable(
    body,
    labels.map((label, k) => [label, percent(now[k]), ...(start ? [percent(start[k]), change(k)] : [])]),
  );
  for (const { lastChild } of body.rows)
    lastChild.className = { "+": "gain", "-": "loss" }[lastChild.textContent[0]] ?? "";
  $("covered").textContent = of === "land" ? "Land covered" : "Area covered";
  $("sampled").textContent = step > 1 ? `Counted in one cell of every ${step} × ${step}.` : "";
}

const look = () => ({ layer: $("layer").value, thresholds, banded: $("banded").checked });

function redraw() {
  document.body.classList.add("busy");
  return latest("picture", async (signal) => {
    try {
      await draw("picture", look(), signal);
      document.dispatchEvent(new Event("drawn"));
      showSummary(await (await ask("summary", look(), { signal })).json());
    } finally {
      if (!signal.aborted && !unanswered) document.body.classList.remove("busy");
    }
  });
}

const mastOf = (name) => state.masts.find((mast) => mast.sectors.some((sector) => sector.name === name));

function showPlace() {
  $("place").hidden = !map.hasLayer(pin);
  if ($("place").hidden) return ray.remove();
  const { lat, lng } = pin.getLatLng();
  $("position").textContent = `${lat.toFixed(5)}, ${lng.toFixed(5)}`;
  return latest("place", async (signal) => {
    const found = await (await ask("place", { place: [lat, lng], server: server ?? "" }, { signal })).json();
    fillTable($("values"), found.values);
    $("servers").replaceChildren();
    for (const [name, power] of found.servers) {
      const button = $("servers").appendChild(element("button", `${name} ${power}`));
      button.ariaPressed = name === found.server;
      button.onclick = () => {
        server = name;
        showPlace();
      };
    }
    $("place-note").textContent = found.note ?? "";
    $("profile").hidden = !found.link;
    ray
      .setLatLngs(found.link && map.hasLayer(pin) ? [mastOf(found.server).place, [lat, lng]] : [])
      .addTo(map)
      .bringToBack();
    if (!found.link) return;
    for (const [name, path] of Object.entries(found.link.paths)) $(name).setAttribute("d", path);
    $("caption").textContent = found.link.caption;
    fillTable($("terms"), found.link.terms);
  });
}

// What is being typed, or was refused, stays in its field.
function fillField(field, value) {
  if (field.ariaInvalid !== "true" && !field.dataset.typed) field.value = value ?? "";
}

function choose(name) {
  if (name !== chosen) for (const field of siteFields) complain("", field);
  chosen = name;
  const mast = mastOf(name);
  for (const { marker, face, sectors } of markers.values()) {
    const own = sectors.some((each) => each.name === name);
    if (own !== face.classList.contains("chosen")) marker.setZIndexOffset(own ? 1000 : 0);
    face.classList.toggle("chosen", own);
  }
  $("site").hidden = !mast;
  $("help").hidden = Boolean(mast);
  if (!mast) return;
  fillSelect(
    $("sector"),
    mast.sectors.map((each) => [each.name, each.name]),
    name,
  );
  for (const field of siteFields) fillField(field, mast.sectors.find((each) => each.name === name)[field.id]);
}

function addMarker({ place, sectors }) {
  const face = $("mast").content.firstChild.cloneNode(true);
  const { name } = sectors[0];
  face.lastChild.textContent = name;
  face.classList.toggle("off", !sectors.some((each) => each.active));
  for (const { azimuth_deg } of sectors.filter((each) => each.azimuth_deg !== null)) {
    face.insertBefore(element("b"), face.firstChild).style.rotate = `${azimuth_deg}deg`;
  }
  const icon = L.divIcon({ html: face, className: "", iconSize: [28, 28] });
  const marker = L.marker(place, { icon, title: name, draggable: "model" in state }).addTo(map);
  const take = () => choose(sectors.some((each) => each.name === chosen) ? chosen : name);
  marker.on("click keypress dragstart", take).on("dragend", async () => {
    const { lat, lng } = marker.getLatLng();
    await edit({ action: "move", name, lat, lon: lng });
    marker.setLatLng(place); // It has been replaced, unless the move was refused.
  });
  return { marker, face, sectors };
}

function show(next) {
  state = next;
  const masts = new Map(state.masts.map((mast) => [JSON.stringify(mast), mast]));
  for (const [key, { marker }] of markers) if (!masts.has(key) && markers.delete(key)) marker.remove();
  for (const [key, mast] of masts) if (!markers.has(key)) markers.set(key, addMarker(mast));
  const layer = $("layer").value;
  fillSelect(
    $("layer"),
    Object.entries(state.layers).map(([name, { title }]) => [name, title[0].toUpperCase() + title.slice(1)]),
    layer,
  );
  if ($("layer").value !== layer) resetThresholds();
  fillSelect(
    $("model"),
    (state.models ?? []).map((name) => [name, name]),
    state.model,
  );
  fillField($("radius_m"), state.radius_m);
  $("undo").disabled = !state.undoable;
  complain((state.notes ?? []).join("\n").replaceAll("`", ""));
  choose(chosen);
}

// Edits are sent one at a time, in order, and none is dropped.
function edit(change, field) {
  document.body.classList.add("busy");
  unanswered += 1;
  edits = edits.then(async () => {
    requests.picture?.abort();
    try {
      const next = await (await ask("edit", {}, { method: "POST", body: JSON.stringify(change) })).json();
      for (const each of change.action === "undo" ? [...siteFields, $("radius_m")] : [field])
        complain("", each);
      show(next);
      if (change.action === "add") choose(state.masts.at(-1).sectors.at(-1).name);
    } catch (error) {
      complain(error.message.replace(new RegExp(`^.*${field?.id} (?=must)`), ""), field);
    }
    unanswered -= 1;
    redraw().then(showPlace);
  });
  return edits;
}

function resetThresholds() {
  const layer = state.layers[$("layer").value];
  thresholds = $("thresholds").value = layer.thresholds.join(", ");
  $("thresholds").disabled = $("banded").disabled = !layer.levels;
  complain("", $("thresholds"));
}

function setAdding(adding) {
  $("add").ariaPressed = adding;
  $("add").textContent = adding ? "Click the map" : "+ Add site";
  $("map").classList.toggle("adding", adding);
}

async function download({ target }) {
  const label = target.textContent;
  Object.assign(target, { disabled: true, textContent: "Writing…" });
  try {
    await edits;
    const response = await ask(`download/${target.value}`);
    const href = URL.createObjectURL(await response.blob());
    Object.assign(element("a"), {
      href,
      download: response.headers.get("Content-Disposition").split('"')[1],
    }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  } catch (error) {
    complain(error.message);
  }
  Object.assign(target, { disabled: false, textContent: label });
}

for (const field of [...siteFields, $("model"), $("radius_m")]) {
  field.oninput = () => {
    field.dataset.typed = "yes";
  };
  field.onblur = () => delete field.dataset.typed;
  field.onchange = () => {
    field.onblur();
    edit({ action: "set", name: chosen, field: field.id, value: field.value }, field);
  };
}
$("thresholds").onchange = ({ target }) => {
  const words = target.value
    .replaceAll("−", "-")
    .split(/[\s,]+/)
    .filter(Boolean);
  const valid = words.length <= 8 && words.every((word) => Number.isFinite(Number(word)));
  complain(valid ? "" : "Give up to eight numbers, such as -80, -95", target);
  if (valid) thresholds = words.map(Number).join();
  redraw();
};
$("layer").onchange = () => {
  resetThresholds();
  redraw();
};
$("banded").onchange = redraw;
$("opacity").oninput = () => {
  map.getPane("picture").style.opacity = $("opacity").value;
};
$("online").onchange = ({ target }) =>
  map[$("map").classList.toggle("online", target.checked) ? "addLayer" : "removeLayer"](online);
$("sector").onchange = ({ target }) => choose(target.value);
$("add").onclick = () => setAdding($("add").ariaPressed !== "true");
$("undo").onclick = () => edit({ action: "undo" });
$("remove").onclick = () => edit({ action: "remove", name: chosen });
$("close").onclick = () => pin.remove() && showPlace();
$("notes").onclick = () => complain("");
$("download-sites").onclick = $("download-map").onclick = download;
document.onkeydown = (event) => {
  if (event.key === "Escape") setAdding(false);
  if (
    event.key === "z" &&
    (event.ctrlKey || event.metaKey) &&
    !event.target.dataset.typed &&
    event.target !== $("thresholds")
  ) {
    event.preventDefault();
    $("undo").click();
  }
};
map.on("click", ({ latlng }) => {
  if ($("add").ariaPressed === "true") {
    setAdding(false);
    edit({ action: "add", lat: latlng.lat, lon: latlng.lng });
  } else if (extent.contains(latlng)) {
    server = undefined;
    pin.setLatLng(latlng).addTo(map);
    showPlace().then(() => $("place").scrollIntoView({ block: "nearest" }));
  }
});
map.on("moveend", () => {
  const seen = map.getBounds();
  $("map").classList.toggle("crowded", state.masts.filter((mast) => seen.contains(mast.place)).length > 40);
  latest("ground", (signal) => draw("ground", {}, signal));
  redraw();
});

latest("start", async (signal) => {
  state = await (await ask("state")).json();
  const [west, south, east, north] = state.bounds;
  extent = L.latLngBounds([south, west], [north, east]);
  document.title = `${state.title} lossmap`;
  $("title").textContent = state.title;
  $("fields").disabled = document.body.classList.toggle("stored", !("model" in state));
  map.attributionControl.addAttribution(element("span", state.credit).innerHTML);
  show(state);
  setAdding("model" in state && !state.masts.length);
  $("opacity").oninput();
  map.fitBounds(extent, { animate: false }).setMinZoom(map.getZoom() - 3);
  // The whole scene stays underneath, for the moment that a new view takes to arrive.
  await draw("ground", {}, signal, extent, "backdrop");
  overlays.backdrop.bringToBack();
});
