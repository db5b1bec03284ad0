// Every loop at a glance: a card each, the table of their health, and the trips left behind.
"use strict";

class Overview {
  constructor(choose, send) {
    Object.assign(this, {choose, send});
  }

  show({loops, earlier, trips_away: away}, chosen) {
    const all = [...loops, ...earlier];
    this.chosen = chosen;
    byId("no-loops").hidden = all.length > 0;
    byId("health").hidden = !loops.length;
    byId("cards").hidden = all.length < 2;
    showEach(byId("cards"), all, this.#newCard.bind(this), this.#fillCard.bind(this));
    showEach(byId("loops"), loops, this.#newRow.bind(this), this.#fillRow.bind(this));
    const others = away.filter(([plant]) => plant !== chosen);
    rebuild(byId("away"), others, () => others.map((trip) => this.#tripAway(...trip)));
  }

  #tripAway(plant, text) {
    const reset = element("button", "action operating", "Reset");
    reset.setAttribute("aria-label", `Reset ${plant}`);
    reset.addEventListener("click", () => this.send(plant, "reset"));
    return element("li", "", element("span", "name", plant), ` ${text}`, reset);
  }

  #newCard(plant) {
    const parts = [element("div", "name", plant), element("b"), element("div"), element("span")];
    const card = element("button", "tile", ...parts, element("div", "chip caution"));
    card.addEventListener("click", () => this.choose(plant));
    return card;
  }

  #fillCard(card, loop) {
    const [, reading, mode, aim, alarms] = card.children;
    const {x_free, x_scale, x_names, x_units} = loop.settings;
    const i = Math.max(x_free?.indexOf(false) ?? 0, 0);
    const text = (values) => withUnit(formatReading(values?.[i], x_scale[i]), x_units[i]);
    setText(reading, text(loop.x));
    setText(aim, x_names[i] + (x_free?.[i] ? "" : `, set to ${text(setPointsOf(loop))}`));
    showChip(mode, modeShown(loop));
    setNotice(alarms, loop.alarms.join(" "));
    card.setAttribute("aria-current", loop.plant === this.chosen);
    card.classList.toggle("stale", loop.state !== "running");
  }

  #newRow(plant) {
    const cells = [element("button", "name", plant), element("span"), ...range(10).map(() => "")];
    const isText = (column) => column < 4 || column === cells.length - 1;
    const row = element(
      "tr",
      "",
      ...cells.map((cell, column) => element("td", isText(column) ? "text" : "", cell)),
    );
    row.addEventListener("click", () => this.choose(plant));
    return row;
  }

  #fillRow(row, loop) {
    const count = (value) => value.toLocaleString("en");
    showChip(row.cells[1].firstChild, modeShown(loop));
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
      setText(row.cells[index + 2], text);
      row.cells[index + 2].classList.toggle("bad", Boolean(bad));
    });
    row.classList.toggle("chosen", loop.plant === this.chosen);
    row.classList.toggle("stale", loop.state !== "running");
  }
}
