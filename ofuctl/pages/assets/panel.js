// The panel: it follows the state, sends commands, and notices when its own server has gone.
"use strict";

const STATE_MS = 300;
const STALE_MS = 3000;
const CHECK_MS = 1000;
const ASK_MS = 5000;
const COMMAND_MS = 12000;
const OUTCOME_MS = 8000;
const ACCESS = {
  read: "read-only",
  locked: "read-only: to operate, open the address that ofuctl watch printed",
  operate: "operating",
};

let token = sessionStorage.getItem("token");
let chosen = null;
// Until somebody picks a loop, the page shows whichever is there.
let picked = false;
let state = null;
let [heardAt, answered] = [performance.now(), true];
let checkedAt = performance.now();
let eventsShown = null;
let outcomeTimer = null;

const overview = new Overview(choose, send);
const faceplate = new Faceplate(send, (text) => showOutcome(text, "problem"));
const feed = new PlotFeed(() => faceplate.loop, get);

/** The token is taken out of the address, so that a copied link or a screenshot does not hold it. */
function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  if (given.has("token")) sessionStorage.setItem("token", (token = given.get("token")));
  if (given.has("plant")) [chosen, picked] = [given.get("plant"), true];
  writeAddress();
}

function writeAddress() {
  const fragment = picked ? `#${new URLSearchParams({plant: chosen})}` : "";
  history.replaceState(null, "", location.pathname + fragment);
}

function choose(plant) {
  [chosen, picked] = [plant, true];
  writeAddress();
  feed.pause(false);
  showOutcome("");
  show();
}

function request(path, milliseconds, options) {
  const headers = token ? {Authorization: `Bearer ${encodeURIComponent(token)}`} : {};
  return fetch(path, {headers, signal: AbortSignal.timeout(milliseconds), ...options});
}

async function get(path, query) {
  try {
    const response = await request(`${path}?${new URLSearchParams(query)}`, ASK_MS);
    return response.ok ? await response.json() : undefined;
  } catch {
    return undefined;
  }
}

/** Resolves to whether the controller did it. */
async function send(plant, what, values) {
  const unsure = "It is not known whether this was carried out";
  const body = JSON.stringify({plant, do: what, values, stamp: state.stamp});
  const about = plant === chosen ? "" : `${plant}: `;
  showOutcome("Sending…");
  try {
    const response = await request("command", COMMAND_MS, {method: "POST", body});
    const {error, done, warnings = []} = await response.json();
    if (response.ok) {
      const text = done ?? (what === "stop" ? "stopped; u_safe holds until a reset" : "reset");
      showOutcome(
        `${about}Done: ${[text, ...warnings].join("; ")}`,
        warnings.length ? "caution" : "",
      );
    } else
      showOutcome(`${about}${response.status === 504 ? unsure : "Refused"}: ${error}`, "problem");
    return response.ok;
  } catch {
    showOutcome(`${about}${unsure}: ofuctl watch does not answer.`, "problem");
    return false;
  }
}

/** A `level` of problem stays until the next command, so it says when it was. */
function showOutcome(text, level = "") {
  const stays = level === "problem";
  clearTimeout(outcomeTimer);
  setText(byId("outcome"), stays ? `${clockTime(Date.now() / 1000)} ${text}` : text);
  byId("outcome").dataset.level = level;
  if (text && !stays) outcomeTimer = setTimeout(() => showOutcome(""), OUTCOME_MS);
}

/** The last state. If that is old, nothing is known of any loop. */
function present() {
  const age = performance.now() - heardAt;
  if (answered && age < STALE_MS) return state;
  const unknown = (loops) => loops.map((loop) => ({...loop, state: "unknown"}));
  const [loops, earlier] = [state.loops, state.earlier].map(unknown);
  return {...state, loops, earlier, now: state.now + age / 1000, cutOff: true};
}

function bannerText({cutOff, connected, compiling, service}) {
  if (cutOff)
    return "ofuctl watch has stopped or cannot be reached. This page carries on if it is started again on the same port.";
  if (!connected && compiling)
    return "The controller is compiling for its machine, which it does once. This page carries on when it is ready.";
  if (!connected)
    return "The controller is not answering. This page carries on when ofuctl serve runs at that address.";
  return service.warnings.join("\n");
}

function show() {
  if (!state) return;
  const shown = present();
  const {loops, earlier, service, access, connected, cutOff} = shown;
  const find = (list) => list.find((loop) => loop.plant === chosen);
  const all = [...loops, ...earlier];
  // Controls must never pass to another plant under an operator's hand.
  const held = picked || (access === "operate" && find(all));
  if (!held && !find(loops)) chosen = (loops[0] ?? find(all) ?? all[0])?.plant ?? null;
  const loop = find(all);

  document.body.dataset.access = access;
  setText(byId("access"), ACCESS[access]);
  const load = `load ${Math.round(100 * service.load)}% of one core`;
  setText(byId("service"), connected && !cutOff ? load : "not connected");
  setNotice(byId("banner"), bannerText(shown));
  overview.show(shown, loop?.plant);
  faceplate.show(loop, shown.now);
  if (loop) showLearned(loop, state.panel === chosen ? state.learned : {});
  // A reset of a plant that is away has an outcome too.
  const neighbour = loop ? byId("mode") : byId("away");
  if (neighbour.nextElementSibling !== byId("outcome")) neighbour.after(byId("outcome"));
  if (picked && !loop) {
    setNotice(byId("no-loops"), `${chosen} is not connected.`);
    byId("cards").hidden = !all.length;
  }
  feed.keepTo(loop?.plant);
  byId("trends").classList.toggle("stale", Boolean(cutOff));
  byId("plots").classList.toggle("stale", loop?.state !== "running");

  const trouble =
    shown.trips_away.length ||
    loops.some((k) => k.alarms.length || ["tripped", "silent"].includes(k.mode));
  const title = [cutOff || !connected ? "no contact" : trouble && "⚠", loop?.plant, "ofuctl watch"];
  document.title = title.filter(Boolean).join(" · ");
}

async function followState() {
  try {
    const panel = chosen;
    const answer = await get("state", {panel: panel ?? ""});
    answered = answer !== undefined;
    if (answered) [state, heardAt] = [{...answer, panel}, performance.now()];
    else eventsShown = null;
    show();
    const [plant, wanted] = [chosen, JSON.stringify([chosen, state?.events])];
    if (answered && wanted !== eventsShown) {
      const events = await get("events", {plant: plant ?? ""});
      if (events && plant === chosen) {
        showEvents(events);
        eventsShown = wanted;
      }
    }
  } finally {
    setTimeout(followState, STATE_MS);
  }
}

readAddress();
addEventListener("hashchange", readAddress);
// A server that hangs gives no answer at all. But after a long draw, its answer may be next in line.
setInterval(() => {
  const since = performance.now() - checkedAt;
  checkedAt += since;
  if (since < 1.5 * CHECK_MS) show();
}, CHECK_MS);
// A tab that slept must not wake looking current.
document.addEventListener("visibilitychange", show);
followState();
feed.run();
