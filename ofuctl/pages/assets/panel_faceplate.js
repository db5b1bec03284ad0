// The chosen loop's large numbers, what is wrong with it, and its controls.
"use strict";

const MOST_LARGE_NUMBERS = 4;
const STALE_BECAUSE = {
  silent: "The rig is silent.",
  idle: "The rig is not stepping.",
  gone: "The rig is not connected.",
  unknown: "These values are out of date.",
};
const PROFILE_WAITS_IN = ["manual", "safe", "tripped"];

function profileText({time, duration}, dt, waits) {
  if (time > duration) return "The profile has ended, and its last set-point holds.";
  const text = (length) => (dt ? formatDuration(length, 3) : `${length} ticks`);
  const progress = `${text(Math.round(time))} of ${text(duration)}`;
  return waits ? `The profile waits at ${progress}.` : `Following a profile: ${progress}.`;
}

/** One signal's number, with a field for a new value if there is an `entry` to call it by. */
class Tile {
  constructor(name, unit, entry) {
    Object.assign(this, {name, unit, largest: 0});
    this.value = element("span", "value");
    const number = element("b", "", this.value, element("span", "unit", unit));
    this.face = element("div", "", element("div", "name", name), number);
    this.limits = element("div", "limits");
    this.node = element("div", "tile", this.face);
    if (entry) {
      this.field = Object.assign(element("input"), {placeholder: `new ${entry}`});
      this.field.setAttribute(
        "aria-label",
        withUnit(`New ${entry} of ${name}`, unit && `in ${unit}`),
      );
      this.field.addEventListener("input", () => this.field.removeAttribute("aria-invalid"));
      this.field.addEventListener("keydown", ({key}) => key === "Escape" && this.clear());
      this.button = element("button", "action", "Set");
      this.entry = element("div", "entry operating", this.field, this.button);
      this.node.append(this.entry);
    }
    this.node.append(this.limits);
  }

  /** A signal that has stayed far below its `scale` gets more decimals. */
  show(value, scale, limits = []) {
    this.largest = Math.max(this.largest, Math.abs(value ?? 0));
    setText(this.value, formatReading(value, Math.min(scale, 10 * this.largest || scale)));
    setNotice(this.limits, limits.filter(Boolean).join(" · "));
  }

  /** A value that somebody has set, in full. */
  exact(value) {
    return withUnit(formatNumber(value, 6), this.unit);
  }

  /** `words` go before a range, a lower bound alone, and an upper one. */
  bounds(low, high, [between, lower, upper]) {
    const [hasLow, hasHigh] = [low, high].map(Number.isFinite);
    if (hasLow && hasHigh) return `${between} ${formatNumber(low, 6)} to ${this.exact(high)}`;
    if (hasLow) return `${lower} ${this.exact(low)}`;
    return hasHigh ? `${upper} ${this.exact(high)}` : "";
  }

  offer(shown, enabled) {
    if (!this.entry) return;
    this.entry.hidden = !shown;
    this.button.disabled = !enabled;
    if (!shown) this.clear();
  }

  clear() {
    if (!this.field) return;
    this.field.value = "";
    this.field.removeAttribute("aria-invalid");
  }
}

class Faceplate {
  /** `send(plant, what, values)` resolves to whether it was done. `refuse` shows a mistake. */
  constructor(send, refuse) {
    Object.assign(this, {send, refuse});
    const on = (id, act) =>
      byId(id).addEventListener("click", () => {
        if (byId(id).getAttribute("aria-disabled") !== "true") act();
      });
    const order = (what) => send(this.loop.plant, what);
    for (const what of ["stop", "reset", "release", "auto", "manual"]) on(what, () => order(what));
    on("freeze", () => order(this.loop.orders?.frozen ? "learn" : "freeze"));
    on("forget", () => {
      const {plant} = this.loop;
      if (confirm(`Forget all that has been learned of ${plant}, and start afresh?`))
        send(plant, "forget");
    });
    byId("states").addEventListener("submit", (event) =>
      this.#submit(event, "x_ref", this.states, setPointsOf(this.loop)),
    );
    byId("inputs").addEventListener("submit", (event) =>
      this.#submit(event, "manual", this.inputs, this.loop.orders?.manual),
    );
  }

  show(loop, now) {
    this.loop = loop;
    byId("panel").hidden = !loop;
    if (!loop) return;
    const heading = byId("chosen").firstElementChild;
    setText(heading, (heading.title = loop.plant));
    showChip(byId("mode"), modeShown(loop));
    this.#build(loop);
    this.#showStaleness(loop, now);
    this.#showConcerns(loop);
    this.#showNumbers(loop);
    this.#showControls(loop);
  }

  /** New tiles have empty fields, so nothing typed for one plant can go to another. */
  #build({plant, settings}) {
    const {n, m, p, x_names, x_units, u_names, u_units, x_free} = settings;
    const layout = JSON.stringify([plant, p, x_names, x_units, u_names, u_units, x_free]);
    if (layout === this.layout) return;
    this.layout = layout;
    this.states = range(n).map(
      (i) => new Tile(x_names[i], x_units[i], !x_free?.[i] && "set-point"),
    );
    this.inputs = range(m).map((j) => new Tile(u_names[j], u_units[j], "value"));
    this.loads = range(p).map((k) => new Tile(`load ${k + 1}`, ""));
    for (const tile of this.states) tile.aim = tile.face.appendChild(element("div", "aim"));
    for (const tile of this.inputs) {
      tile.meter = tile.face.appendChild(element("meter"));
      tile.meter.setAttribute("aria-label", `${tile.name} within its range`);
    }
    for (const group of ["states", "inputs", "loads"])
      byId(group).replaceChildren(...this[group].map((tile) => tile.node));
    byId("numbers").classList.toggle("many", n + m + p > MOST_LARGE_NUMBERS);
  }

  #showStaleness({state, heard}, now) {
    const age = formatDuration(Math.max(Math.round(now - heard), 0));
    const last = heard
      ? `The last reading came at ${clockTimeAndDay(heard)}, ${age} ago.`
      : "No reading has come yet.";
    setNotice(byId("staleness"), state === "running" ? "" : `${STALE_BECAUSE[state]} ${last}`);
    for (const id of ["numbers", "learned"])
      byId(id).classList.toggle("stale", state !== "running");
  }

  #showConcerns({concerns, mode, state}) {
    const earlier = state === "unknown" ? "when last heard: " : "";
    const texts = concerns.filter((text) => !text.startsWith("the rig is silent"));
    rebuild(byId("concerns"), [texts, mode, earlier], () =>
      texts.map((text, k) =>
        element("li", mode === "tripped" && k === 0 ? "problem" : "", earlier + text),
      ),
    );
  }

  #showNumbers(loop) {
    const {settings: s, x, u, d, orders} = loop;
    this.states.forEach((tile, i) => {
      tile.show(x?.[i], s.x_scale[i], [
        tile.bounds(s.x_soft_min?.[i], s.x_soft_max?.[i], [
          "soft limits",
          "soft minimum",
          "soft maximum",
        ]),
        tile.bounds(s.x_min?.[i], s.x_max?.[i], ["trips outside", "trips below", "trips above"]),
      ]);
      setNotice(tile.aim, s.x_free?.[i] ? "" : `set-point ${tile.exact(setPointsOf(loop)?.[i])}`);
    });
    this.inputs.forEach((tile, j) => {
      const [min, max] = [s.u_min?.[j], s.u_max?.[j]];
      const bounded = Number.isFinite(min) && Number.isFinite(max);
      tile.show(u?.[j], bounded ? (max - min) / 2 : 1, [
        orders?.manual && `manual ${tile.exact(orders.manual[j])}`,
        tile.bounds(min, max, ["range", "at least", "at most"]),
        `safe at ${tile.exact(s.u_safe[j])}`,
      ]);
      tile.meter.hidden = !bounded;
      if (bounded) Object.assign(tile.meter, {min, max, value: u?.[j] ?? min});
    });
    this.loads.forEach((tile, k) => tile.show(d?.[k], s.d_scale[k]));
  }

  #showControls({state, mode, dt, orders, takes_orders: able, rig_x_ref}) {
    const known = state !== "unknown";
    const ready = known && able && state !== "gone";
    const manual = Boolean(orders?.manual);
    // Not `disabled`, which would take the keyboard's focus away from a button just pressed.
    // Stop is worth trying whatever the page knows.
    const enabled = {stop: able, reset: known && mode === "tripped", auto: ready, manual: ready};
    for (const id of ["release", "freeze", "forget"]) enabled[id] = ready;
    for (const [id, on] of Object.entries(enabled)) byId(id).setAttribute("aria-disabled", !on);
    byId("auto").setAttribute("aria-pressed", !manual);
    byId("manual").setAttribute("aria-pressed", manual);
    byId("release").hidden = !orders?.x_ref && !orders?.profile;
    setText(byId("freeze"), orders?.frozen ? "Go on learning" : "Freeze");
    for (const tile of this.states) tile.offer(able, ready);
    for (const tile of this.inputs) tile.offer(manual, ready);

    const {profile} = orders ?? {};
    const rigs =
      rig_x_ref?.length === 1 ? `; the rig asks for ${this.states[0].exact(rig_x_ref[0])}` : "";
    const standing = [
      manual &&
        (mode === "tripped"
          ? "A reset goes back to the manual input, unless you choose Auto first."
          : "The input is set by hand."),
      profile && profileText(profile, dt, state === "gone" || PROFILE_WAITS_IN.includes(mode)),
      !profile && orders?.x_ref && `The set-point is the operator's${rigs}.`,
      orders?.frozen && "Learning is frozen.",
      !able &&
        document.body.dataset.access === "operate" &&
        "This controller is too old to take any command but Reset.",
    ];
    setText(byId("standing"), standing.filter(Boolean).join(" "));
  }

  /** A field left empty keeps its `present` value. */
  async #submit(event, what, tiles, present) {
    event.preventDefault();
    const typed = tiles.map((tile) => tile.field?.value.trim() ?? "");
    if (!typed.some(Boolean)) return this.refuse("Type the new value first.");
    // A free state has no field, and its entry is ignored.
    const kept = (k) => (tiles[k].field ? present?.[k] : 0);
    const values = typed.map((text, k) => (text ? parseNumber(text) : kept(k)));
    const wrong = values.findIndex((value) => !Number.isFinite(value));
    if (wrong >= 0) {
      tiles[wrong].field.setAttribute("aria-invalid", "true");
      tiles[wrong].field.focus();
      return this.refuse(
        `Nothing was sent: ${tiles[wrong].name} needs a plain number, such as 1500 or 1.5.`,
      );
    }
    if (await this.send(this.loop.plant, what, values)) for (const tile of tiles) tile.clear();
  }
}
