// The panel's numbers and times as text, and changes to the page that disturb nothing else.
"use strict";

const byId = (id) => document.getElementById(id);

/** Text that is the same is left alone, so it stays selected and is not read aloud again. */
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Shown only while there is something to say. */
function setNotice(node, text) {
  node.hidden = !text;
  setText(node, text);
}

/** Fills `parent` from `build()`, unless it already shows the same `facts`. */
function rebuild(parent, facts, build) {
  const key = JSON.stringify(facts);
  if (parent.shown !== key) parent.replaceChildren(...build());
  parent.shown = key;
}

/** One child for each loop. They are kept: a new one would lose the focus or swallow a click. */
function showEach(parent, loops, make, fill) {
  const nodes = new Map([...parent.children].map((node) => [node.plant, node]));
  const plants = new Set(loops.map((loop) => loop.plant));
  for (const [plant, node] of nodes) if (!plants.has(plant)) node.remove();
  loops.forEach((loop, index) => {
    const node = nodes.get(loop.plant) ?? Object.assign(make(loop.plant), {plant: loop.plant});
    if (parent.children[index] !== node) parent.insertBefore(node, parent.children[index] ?? null);
    fill(node, loop);
  });
}

/** With the decimals that `scale` calls for, so that the digits keep their places. */
function formatReading(value, scale) {
  const decimals = Math.max(2 - Math.floor(Math.log10(scale || 1)), 0);
  if (!Number.isFinite(value) || decimals > 6 || Math.abs(value) >= 1e7)
    return formatNumber(value, 4);
  return value
    .toFixed(decimals)
    .replace(/^-(?=[0.]*$)/, "")
    .replace("-", "−");
}

function withUnit(text, unit) {
  return unit ? `${text} ${unit}` : text;
}

function formatDuration(seconds, digits = 2) {
  const [size, unit] = seconds >= 5400 ? [3600, "h"] : seconds >= 100 ? [60, "min"] : [1, "s"];
  return `${formatNumber(seconds / size, digits)} ${unit}`;
}

/** The time of day, with the date unless that is today. */
function clockTimeAndDay(seconds) {
  const date = new Date(1000 * seconds);
  if (date.toDateString() === new Date().toDateString()) return clockTime(seconds);
  return `${date.toLocaleDateString("en-GB", {day: "numeric", month: "short"})} ${clockTime(seconds)}`;
}

/** NaN unless it is plainly one number. 40,5 is, but 1,500 could be two different ones. */
function parseNumber(text) {
  const plain = text.trim().replace("−", "-");
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(plain)) return NaN;
  return /^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(plain)
    ? Number(plain.replace(",", "."))
    : NaN;
}

/** The word on a loop's chip. A trip holds while the rig is away, but nothing else is known. */
function modeShown({state, mode}) {
  if (state === "unknown") return state;
  return state === "running" || mode === "tripped" ? mode : state;
}

function showChip(node, word) {
  node.className = `chip ${word}`;
  setText(node, word);
}

/** The set-point in force. The operator's shows at once, though a slow loop has not ticked yet. */
function setPointsOf(loop) {
  return loop.orders?.x_ref ?? loop.x_ref;
}
