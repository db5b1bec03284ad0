// The live page. It asks for the present state only after it has drawn the last, so a slow browser
// shows fewer frames and never builds up a backlog.
"use strict";

const FRAME_MS = 250;
// Rest this many times as long as a frame took, since the controller may share this machine.
const REST_FACTOR = 3;
const MAX_REST_MS = 2000;
const byId = (id) => document.getElementById(id);
const rows = new Map();
let chosen = new URLSearchParams(location.hash.slice(1)).get("plant");
let paused = false;
let plots = null;
let layout = null;
let version = null;

function choose(plant) {
  chosen = plant;
  history.replaceState(null, "", `#${new URLSearchParams({plant})}`);
  setPaused(false);
}

function setPaused(value) {
  paused = value;
  byId("pause").textContent = paused ? "Resume" : "Pause";
}

function showBanner(text) {
  byId("banner").hidden = !text;
  byId("banner").textContent = text;
}

function newRow(plant) {
  const cells = [
    element("button", "name", plant),
    element("span", "chip"),
    ...range(10).map(() => ""),
  ];
  const isText = (column) => column < 4 || column === cells.length - 1;
  const row = element(
    "tr",
    "",
    ...cells.map((cell, column) => element("td", isText(column) ? "text" : "", cell)),
  );
  row.addEventListener("click", () => choose(plant));
  return row;
}

function fillRow(row, loop) {
  const count = (value) => value.toLocaleString("en");
  const current = ["running", "silent"].includes(loop.state);
  const mode = current || loop.mode === "tripped" ? loop.mode : loop.state;
  Object.assign(row.cells[1].firstChild, {className: `chip ${mode}`, textContent: mode});
  const late = loop.dt !== null && loop.latency_p99_us > loop.dt * 1e6;
  const figures = [
    [loop.alarms.join(" "), true],
    [loop.method],
    [loop.dt === null ? "lockstep" : `${formatNumber(1 / loop.dt, 4)} Hz`],
    [count(loop.ticks)],
    [count(loop.misses), loop.misses > 0.01 * loop.ticks],
    [count(loop.drops), loop.drops > 0.01 * loop.ticks],
    [formatMicroseconds(loop.latency_p99_us), late],
    [formatNumber(loop.prediction_error, 2)],
    [count(loop.changes)],
    [loop.concerns.join("\n")],
  ];
  figures.forEach(([text, bad], index) => {
    row.cells[index + 2].textContent = text;
    row.cells[index + 2].classList.toggle("bad", Boolean(bad));
  });
  row.classList.toggle("chosen", loop.plant === chosen);
  row.classList.toggle("stale", loop.state !== "running");
}

function showTripsAway(trips) {
  const items = trips.map(([plant, text]) =>
    element("li", "", element("span", "name", plant), ` ${text}`),
  );
  const list = byId("away");
  // Left alone while it is the same, so that its text can be selected.
  if (list.textContent !== items.map((item) => item.textContent).join(""))
    list.replaceChildren(...items);
}

function showHealth({connected, service, loops, trips_away: away}) {
  byId("service").textContent = connected
    ? `load ${Math.round(100 * service.load)}% of one core`
    : "not connected";
  if (!connected)
    showBanner("The controller is not answering. This page carries on when it is back.");
  else showBanner(service.overloaded ? "One core cannot serve all of these loops in time." : "");
  showTripsAway(away);
  byId("no-loops").hidden = loops.length > 0;
  const plants = new Set(loops.map((loop) => loop.plant));
  if (loops.length && !plants.has(chosen)) chosen = loops[0].plant;
  // Rows are kept and refilled: replacing one between press and release would swallow the click.
  for (const [plant, row] of rows) {
    if (plants.has(plant)) continue;
    row.remove();
    rows.delete(plant);
  }
  loops.forEach((loop, index) => {
    if (!rows.has(loop.plant)) {
      rows.set(loop.plant, newRow(loop.plant));
      byId("loops").insertBefore(rows.get(loop.plant), byId("loops").children[index] ?? null);
    }
    fillRow(rows.get(loop.plant), loop);
  });
}

async function showPlots(plant, data) {
  // Whatever decides which plots and keys there are.
  const wanted =
    data && JSON.stringify([plant, data.settings, data.raised, "truth" in data.latest]);
  if (wanted === layout) {
    if (data && data.version !== version) plots.update(data);
  } else {
    plots?.remove();
    layout = wanted;
    byId("chosen").hidden = !data;
    byId("chosen").firstElementChild.textContent = plant;
    plots = data && new Plots(byId("plots"), data, {live: true});
    await plots?.draw();
  }
  version = data?.version;
  if (data) document.body.dataset.drawn = "yes";
}

async function fetchState(plant) {
  try {
    const response = await fetch(`state?${new URLSearchParams(plant === null ? {} : {plant})}`);
    return await response.json();
  } catch {
    return null;
  }
}

async function refresh() {
  const plant = paused ? null : chosen;
  const state = await fetchState(plant);
  if (state === null) {
    showBanner(
      "ofuctl watch has stopped. This page carries on if it is started again on the same port.",
    );
    return;
  }
  showHealth(state);
  if (!paused && plant === chosen) await showPlots(plant, state.traces);
}

async function run() {
  const start = performance.now();
  try {
    await refresh();
  } finally {
    // The frame after the one that paints. None comes while the tab is hidden, so nothing is asked.
    for (const _ of range(2)) await new Promise(requestAnimationFrame);
    const rest = REST_FACTOR * (performance.now() - start);
    setTimeout(run, Math.min(Math.max(rest, FRAME_MS), MAX_REST_MS));
  }
}

byId("pause").addEventListener("click", () => setPaused(!paused));
run();
