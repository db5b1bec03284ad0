// Beside the trends: what the chosen loop has learned, and its events.
"use strict";

const MOST_PAIRS_SHOWN = 64;

/** [label, text] for how state i answers input j, from a status's `response`. */
function pairFacts(response, settings, i, j) {
  const [gain, slope] = [response.gain[i][j], response.slope[i][j]];
  const inSeconds = response.time_unit === "s";
  const time = (value) => (inSeconds ? formatDuration(value, 3) : `${formatNumber(value)} ticks`);
  const [x, u] = [settings.x_units[i], settings.u_units[j]];
  const perInput = (value) =>
    withUnit(formatNumber(value), x) + (x || u ? ` per ${u || "unit"}` : "");
  const dead = ["dead time", time(response.dead_time[i][j] ?? NaN)];
  if (gain === 0) return [["gain", "no lasting effect"]];
  if (gain !== null)
    return [
      ["gain", perInput(gain)],
      ["response time", time(response.response_time[i][j] ?? NaN)],
      dead,
    ];
  if (slope === null) return [["gain", "does not settle by itself"], dead];
  return [["integrates at", `${perInput(slope)}, each ${inSeconds ? "second" : "tick"}`], dead];
}

function showLearned({settings}, {told, response}) {
  const {n, m, x_names, x_units, u_names} = settings;
  const list = (facts) =>
    element(
      "dl",
      "",
      ...facts.flatMap(([k, text]) => [element("dt", "", k), element("dd", "", text)]),
    );
  const ofState = (i) => [
    ...range(m).flatMap((j) => [
      element("h3", "name", `${x_names[i]} from ${u_names[j]}`),
      list(pairFacts(response, settings, i, j)),
    ]),
    list([["sensor noise", withUnit(formatNumber(response.noise[i], 2), x_units[i])]]),
  ];
  rebuild(byId("learned"), [settings, told, response], () => {
    const note = (text) => [element("p", "", text)];
    if (told === undefined) return note("Not known yet.");
    if (!response) return note(told ? "Nothing yet." : "This controller is too old to say.");
    const shown = Math.min(n, Math.floor(MOST_PAIRS_SHOWN / m));
    const rest = shown < n ? note("ofuctl status --json lists the other states.") : [];
    return [...range(shown).flatMap(ofState), ...rest];
  });
}

function showEvents(events) {
  const item = ({time, kind, text}) =>
    element(
      "li",
      "",
      element("time", "", clockTimeAndDay(time)),
      element("span", kind === "action" ? "order" : kind, text),
    );
  byId("events").replaceChildren(...events.map(item));
}
