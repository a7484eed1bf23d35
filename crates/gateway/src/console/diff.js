// Compares two texts, and marks the words that only one of them has.

import { html } from "./dom.js";
import { count, visible } from "./format.js";

/** With more pairs of words than this, everything from the first to the last difference is marked. */
const COMPARED_PAIRS = 4_000_000;
/** How many characters are shown from the first difference on, and how many before it. */
const [SHOWN, CONTEXT] = [20_000, 400];

/** @type {(text: string) => string[]} */
function words(text) {
  return text.match(/[\p{L}\p{N}_]+(?:\.\d+)?|\s+|./gsu) ?? [];
}

/**
 * For each word of either list, whether it is outside their longest common subsequence.
 * @type {(one: string[], other: string[]) => boolean[][]}
 */
function uncommon(one, other) {
  const marks = [one.map(() => true), other.map(() => true)];
  let [start, oneEnd, otherEnd] = [0, one.length, other.length];
  const keep = (i, j) => (marks[0][i] = marks[1][j] = false);
  while (start < oneEnd && start < otherEnd && one[start] === other[start]) keep(start, start++);
  while (start < oneEnd && start < otherEnd && one[oneEnd - 1] === other[otherEnd - 1]) keep(--oneEnd, --otherEnd);
  const [rows, columns] = [oneEnd - start, otherEnd - start];
  if (rows * columns > COMPARED_PAIRS) return marks;

  const lengths = Array.from({ length: rows + 1 }, () => new Uint16Array(columns + 1));
  const isSame = (i, j) => one[start + i] === other[start + j];
  for (let i = rows - 1; i >= 0; i--) {
    for (let j = columns - 1; j >= 0; j--) {
      lengths[i][j] = isSame(i, j) ? lengths[i + 1][j + 1] + 1 : Math.max(lengths[i + 1][j], lengths[i][j + 1]);
    }
  }
  for (let i = 0, j = 0; i < rows && j < columns; ) {
    if (isSame(i, j)) keep(start + i++, start + j++);
    else if (lengths[i + 1][j] >= lengths[i][j + 1]) i++;
    else j++;
  }
  return marks;
}

/** @type {(...values: import("./format.js").Value[]) => import("./dom.js").Child[]} */
export function difference(...values) {
  const [before, after] = values.map(({ raw }) => raw);
  let same = 0;
  while (same < before.length && before[same] === after[same]) same++;
  const start = before === after ? 0 : Math.max(0, same - CONTEXT);
  const sides = [before, after].map((text) => words(text.slice(start, start + CONTEXT + SHOWN)));
  const marks = uncommon(...sides);
  const gap = (characters) => characters > 0 && html("span", { class: "quiet" }, ` … ${count(characters, "character")} … `);
  return [before, after].map((text, side) => {
    const runs = [];
    sides[side].forEach((word, index) => {
      if (marks[side][index] === runs.at(-1)?.isMarked) runs.at(-1).text += word;
      else runs.push({ text: word, isMarked: marks[side][index] });
    });
    const run = ({ text, isMarked }) =>
      html(isMarked ? ["del", "ins"][side] : "span", {}, visible(values[side].spell(text), true));
    return [gap(start), runs.map(run), gap(text.length - start - CONTEXT - SHOWN)];
  });
}
