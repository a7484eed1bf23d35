// A stacked bar chart over time. A range can be selected by dragging or with the keyboard.

import { fill, html, svg } from "./dom.js";
import { count, fromNanos, stretch, visible } from "./format.js";

const [WIDTH, HEIGHT] = [1120, 230];
const [LEFT, RIGHT, TOP, BOTTOM] = [52, 24, 10, 26];
const TIME_LABELS = 8;
const [SECOND, MINUTE, HOUR, DAY] = [1e3, 6e4, 36e5, 864e5];

/** The possible lengths of a bar, and of the gap between two labels, in milliseconds. */
const ROUND_SPANS = [
  ...[1, 10, 100, 500],
  ...[SECOND, MINUTE].flatMap((unit) => [1, 5, 10, 30].map((times) => times * unit)),
  ...[1, 3, 6, 12].map((hours) => hours * HOUR),
  ...[1, 7, 28, 364, 3640].map((days) => days * DAY),
].map((milliseconds) => BigInt(milliseconds) * 1_000_000n);

/** @typedef {{name: string, counts: number[], colour: string}} Series */

/**
 * The shortest round length that covers `span` with the given number of steps.
 * @type {(span: bigint, parts: number) => bigint}
 */
export function roundSpan(span, parts) {
  return ROUND_SPANS.find((round) => round * BigInt(parts) >= span) ?? ROUND_SPANS.at(-1);
}

/** @type {(highest: number) => number} */
function gridStep(highest) {
  const power = 10 ** Math.floor(Math.log10(Math.max(highest / 4, 1)));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step * 4 >= highest);
}

export class Chart {
  /** The bars at which the selection starts and ends. @type {[number, number] | null} */
  #chosen = null;
  #isDragging = false;
  /** @type {Series[]} */
  #series = [];

  /**
   * @param {{start: bigint, step: bigint, bars: number}} axis
   * @param {(bars: [number, number] | null) => void} onChoose Gets the first and the last.
   */
  constructor(axis, onChoose) {
    this.axis = axis;
    this.onChoose = onChoose;
    this.plot = svg("g");
    this.choice = svg("rect", { class: "choice", y: TOP, height: HEIGHT - TOP - BOTTOM, width: 0 });
    this.readout = html("p", { class: "readout", "aria-live": "polite" });
    this.picture = svg(
      "svg",
      {
        class: "chart",
        viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
        tabindex: 0,
        role: "application",
        "aria-label": "Changes over time. Arrow keys move, Shift extends, Enter lists, Escape clears.",
        onpointerdown: (event) => this.#press(event),
        onpointermove: (event) => this.#move(this.#barAt(event)),
        onpointerup: () => this.#release(),
        onpointercancel: () => this.#release(),
        onpointerleave: () => this.#describe(this.#ordered()),
        onkeydown: (event) => this.#key(event),
      },
      this.plot,
      this.choice,
    );
  }

  /** @param {Series[]} series */
  draw(series) {
    this.#series = series;
    const highest = Math.max(1, ...this.#totals());
    const grid = gridStep(highest);
    const lines = Math.ceil(highest / grid);
    const y = (versions) => HEIGHT - BOTTOM - (versions / (lines * grid)) * (HEIGHT - TOP - BOTTOM);
    const gridLine = (_, line) => [
      svg("line", { x1: LEFT, x2: WIDTH - RIGHT, y1: y(line * grid), y2: y(line * grid) }),
      svg("text", { x: LEFT - 8, y: y(line * grid) + 4, "text-anchor": "end" }, count(line * grid)),
    ];
    const stacked = new Array(this.axis.bars).fill(0);
    const width = (this.#x(1) - this.#x(0)) * 0.82;
    const bars = ({ counts, colour }) =>
      counts.map((versions, bar) => {
        // A bar stays visible even for a single version.
        const height = Math.max(y(0) - y(versions), 1);
        if (!versions) return null;
        stacked[bar] += height;
        return svg("rect", { class: colour, x: this.#x(bar + 0.09), y: y(0) - stacked[bar], width, height });
      });
    fill(this.plot, Array.from({ length: lines + 1 }, gridLine), this.#timeLabels(), series.toReversed().map(bars));
    this.#describe(this.#ordered());
  }

  /** @param {[number, number] | null} bars */
  choose(bars) {
    this.#chosen = bars?.map((bar) => Math.max(0, Math.min(this.axis.bars - 1, bar))) ?? null;
    const [first, last] = this.#ordered() ?? [0, -1];
    this.choice.setAttribute("x", this.#x(first));
    this.choice.setAttribute("width", this.#x(last + 1) - this.#x(first));
    this.#describe(this.#ordered());
  }

  /** @returns {number[]} */
  #totals() {
    return Array.from({ length: this.axis.bars }, (_, bar) => this.#series.reduce((sum, one) => sum + one.counts[bar], 0));
  }

  /** @returns {[number, number] | null} */
  #ordered() {
    return this.#chosen?.toSorted((one, other) => one - other) ?? null;
  }

  /** @type {(bar: number) => number} */
  #x(bar) {
    return LEFT + (bar / this.axis.bars) * (WIDTH - LEFT - RIGHT);
  }

  /** @type {(event: PointerEvent) => number} */
  #barAt(event) {
    const { left, width } = this.picture.getBoundingClientRect();
    const share = (((event.clientX - left) / width) * WIDTH - LEFT) / (WIDTH - LEFT - RIGHT);
    return Math.max(0, Math.min(this.axis.bars - 1, Math.floor(share * this.axis.bars)));
  }

  /** @returns {SVGElement[]} */
  #timeLabels() {
    const { start, step, bars } = this.axis;
    const gap = roundSpan(step * BigInt(bars), TIME_LABELS);
    const gapMs = Number(gap / 1_000_000n);
    const digits = gapMs >= DAY ? [0, 10] : [gapMs >= 6 * HOUR ? 5 : 11, gapMs >= MINUTE ? 16 : gapMs >= SECOND ? 19 : 23];
    const labels = [];
    for (let time = ((start + gap - 1n) / gap) * gap; time <= start + step * BigInt(bars); time += gap) {
      const x = this.#x(Number(time - start) / Number(step));
      const label = fromNanos(time).slice(...digits).replace("T", " ");
      labels.push(svg("text", { x, y: HEIGHT - 7, "text-anchor": "middle" }, label));
    }
    return labels;
  }

  /** @param {[number, number] | null} bars */
  #describe(bars) {
    if (!bars) return fill(this.readout, "Drag over a spike to list its changes, or use the arrow keys, Shift and Enter.");
    const { start, step } = this.axis;
    const time = (bar) => fromNanos(start + step * BigInt(bar));
    const sum = ({ counts }) => counts.slice(bars[0], bars[1] + 1).reduce((sum, versions) => sum + versions, 0);
    const shares = this.#series.filter(sum).sort((one, other) => sum(other) - sum(one));
    const share = (series, index) => [index ? ", " : "", count(sum(series)), " by ", html("bdi", {}, visible(series.name))];
    fill(this.readout, `${stretch(time(bars[0]), time(bars[1] + 1))}: `, shares.length ? shares.map(share) : "no changes");
  }

  /** @param {PointerEvent} event */
  #press(event) {
    if (event.button !== 0) return;
    this.picture.setPointerCapture(event.pointerId);
    this.#isDragging = true;
    this.choose([this.#barAt(event), this.#barAt(event)]);
  }

  /** @param {number} bar */
  #move(bar) {
    if (this.#isDragging) this.choose([this.#chosen[0], bar]);
    else this.#describe([bar, bar]);
  }

  #release() {
    if (this.#isDragging) this.onChoose(this.#ordered());
    this.#isDragging = false;
  }

  /** @param {KeyboardEvent} event */
  #key(event) {
    const { bars } = this.axis;
    const moves = { ArrowLeft: -1, ArrowRight: 1, PageUp: -10, PageDown: 10, Home: -bars, End: bars };
    if (event.altKey || event.ctrlKey || event.metaKey) {
      return;
    } else if (Object.hasOwn(moves, event.key)) {
      // The first arrow key selects the highest bar, which is usually the one of interest.
      const totals = this.#totals();
      const highest = totals.indexOf(Math.max(...totals));
      const [began, reached] = this.#chosen ?? [highest, highest];
      const bar = !this.#chosen && event.key.startsWith("Arrow") ? highest : reached + moves[event.key];
      this.choose([event.shiftKey ? began : bar, bar]);
    } else if (event.key === "Enter" || event.key === "Escape") {
      if (event.key === "Escape") this.choose(null);
      this.onChoose(this.#ordered());
    } else {
      return;
    }
    event.preventDefault();
  }
}
