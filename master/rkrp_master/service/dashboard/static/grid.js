// A job's tiles. The letters are those of tiles.py.

import { h } from "./dom.js";
import { Drawing, box, cross, diamond, disc, hollow, inset, key, triangle } from "./marks.js";
import { number } from "./words.js";

const TILES = {
  d: ["done", box, "done"],
  p: ["parity", diamond, "from parity"],
  a: ["redone", disc, "redone"],
  r: ["running", hollow(box, 0.14), "running"],
  l: ["warn", triangle, "late"],
  x: ["bad", inset(cross, 0.08), "lost"],
  ".": ["track", box, "waiting"],
  "-": ["mirror", inset(box, 0.38), "mirrored"],
};
const LARGEST_CELL = 56;
const SMALLEST_MARK = 9;
const GROUP_GAP = 0.4;

export const tally = (job, letters) => [...(job.grid ?? "")].filter((cell) => letters.includes(cell)).length;

function present(job) {
  return Object.entries(TILES)
    .filter(([letter]) => job.grid.includes(letter))
    .map(([letter, [name, shape, label]]) => [name, shape, `${number(tally(job, letter))} ${label}`]);
}

export const gridKey = (job) => key(present(job));

/** Groups stand side by side, in as many columns as give the largest cells. */
function arrange({ m, n, groups }, width, height) {
  const gap = m * n > 1 ? GROUP_GAP : 0;
  let best = { cell: 0 };
  for (let across = 1; across <= groups; across++) {
    const [wide, tall] = [across * (n + gap) - gap, Math.ceil(groups / across) * (m + gap) - gap];
    const cell = Math.min(width / wide, height / tall);
    if (cell > best.cell) best = { cell, across, wide, tall, gap };
  }
  return { ...best, cell: Math.min(best.cell, LARGEST_CELL) };
}

export function grid(job, width, height) {
  if (!job.grid) return h("svg", { width, height, "aria-hidden": true });
  const { m, n, groups } = job.plan;
  // A single long row or column would be a hairline, so it is wrapped.
  const wrapped = Math.min(m, n) === 1 && m * n > 16 ? { m: 1, n: 1, groups: groups * m * n } : job.plan;
  const { cell, across, wide, tall, gap } = arrange(wrapped, width, height);
  const side = cell - (cell < 3.5 ? 0 : Math.min(Math.max(cell * 0.1, 0.8), 3));
  const [left, top] = [(width - wide * cell) / 2, (height - tall * cell) / 2];
  const [drawing, marks] = [new Drawing(), new Drawing()];
  const swell = Math.max(Math.min(SMALLEST_MARK, width / 10) - side, 0);
  [...job.grid].forEach((letter, at) => {
    const [group, index] = [Math.floor(at / (wrapped.m * wrapped.n)), at % (wrapped.m * wrapped.n)];
    const x = (group % across) * (wrapped.n + gap) + (index % wrapped.n);
    const y = Math.floor(group / across) * (wrapped.m + gap) + Math.floor(index / wrapped.n);
    // What went wrong must stand out, however small the tiles are.
    const [layer, more] = "palx".includes(letter) ? [marks, swell] : [drawing, 0];
    const [name, shape] = TILES[letter];
    layer.add(name, shape(left + x * cell - more / 2, top + y * cell - more / 2, side + more, side + more));
  });
  const label = `Tiles: ${present(job).map((entry) => entry[2]).join(", ")}`;
  return h("svg", { class: "grid", width, height, role: "img", "aria-label": label }, drawing.paths, h("g", { class: "marks" }, marks.paths));
}
