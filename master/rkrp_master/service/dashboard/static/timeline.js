// A job's tasks in time, one lane for each worker.

import { h } from "./dom.js";
import { Drawing, box, cross, diamond, hollow, key, triangle } from "./marks.js";
import { byName, dotted, duration } from "./words.js";

const ENDINGS = {
  done: ["done", "done"],
  running: ["running outline", "running"],
  spare: ["track", "not needed"],
  overdue: ["striped", "late"],
  late: ["striped", "late, and done without", ["warn", triangle]],
  failed: ["meshed", "failed", ["bad", hollow(box)]],
  wrong: ["meshed", "wrong", ["bad", cross]],
};
const LABEL_WIDTH = 96;
const LABEL_LETTERS = 13;
const AXIS_HEIGHT = 22;
const MARGIN = 20;

export const timelineKey = key([
  ["done", box, "tile", 18],
  ["parity", diamond, "parity"],
  ["running outline", box, "running", 18],
  ["track", box, "not needed", 18],
  ["striped", box, "late", 18],
  [...ENDINGS.failed[2], "failed"],
  [...ENDINGS.wrong[2], "wrong"],
]);

function ticks(seconds, most) {
  const power = 10 ** Math.floor(Math.log10(seconds / most));
  const step = power * [1, 2, 5, 10].find((factor) => seconds / (power * factor) <= most);
  return Array.from({ length: Math.floor(seconds / step) + 1 }, (_, index) => index * step);
}

function describe(job, [lane, start, end, ending, group, index, error]) {
  const { m, n, groups } = job.plan;
  const what = index === null ? "parity" : `tile (${Math.floor(index / n) % m}, ${index % n})`;
  return dotted(job.lanes[lane], what, groups > 1 && `group ${group}`, duration(end - start), ENDINGS[ending][1], error);
}

/** Lanes with a fault come first, so that in a large pool they need no scrolling. */
function order(job) {
  const harmed = new Set(job.tasks.filter((task) => /striped|meshed/.test(ENDINGS[task[3]][0])).map((task) => task[0]));
  return [...job.lanes.keys()].sort((a, b) => harmed.has(b) - harmed.has(a) || byName(job.lanes[a], job.lanes[b]));
}

export function timeline(job, width, onPoint) {
  const lanes = order(job);
  const rowOf = new Map(lanes.map((lane, row) => [lane, row]));
  const pitch = lanes.length > 10 ? 14 : 22;
  const [thick, height] = [pitch - (pitch > 14 ? 7 : 3), lanes.length * pitch];
  const seconds = Math.max(job.seconds, 0.001);
  const scale = Math.max(width - LABEL_WIDTH - MARGIN, 1) / seconds;
  const x = (at) => LABEL_WIDTH + at * scale;
  const [rules, bars, marks] = [new Drawing(), new Drawing(), new Drawing()];
  for (const [lane, start, end, ending, , index] of job.tasks) {
    const [top, long] = [rowOf.get(lane) * pitch + (pitch - thick) / 2, Math.max((end - start) * scale - 1, 1)];
    const [name, , mark] = ENDINGS[ending];
    bars.add(index === null && ending === "done" ? "parity soft" : name, box(x(start), top, long, thick));
    if (index === null) marks.add("parity", diamond(x(start) + long / 2 - 4.5, top + thick / 2 - 4.5, 9, 9));
    if (mark) marks.add(mark[0], mark[1](x(end) + 2, top + thick / 2 - 4.5, 9, 9));
  }
  const times = ticks(seconds, Math.max(Math.floor(width / 130), 2));
  times.forEach((at) => rules.add("rule", box(x(at), 0, 1, height)));
  const short = (name) => (name.length > LABEL_LETTERS ? `${name.slice(0, 5)}…${name.slice(6 - LABEL_LETTERS)}` : name);
  const point = (event) => {
    const frame = event.currentTarget.getBoundingClientRect();
    const [lane, at] = [lanes[Math.floor((event.clientY - frame.top) / pitch)], event.clientX - frame.left];
    const task = job.tasks.findLast((each) => each[0] === lane && x(each[1]) <= at && at <= x(each[2]) + 11);
    onPoint(task ? describe(job, task) : (job.lanes[lane] ?? ""));
  };
  const label = `Timeline of ${job.tasks.length} tasks on ${lanes.length} workers`;
  return [
    h("div", { class: "lanes", tabindex: 0 },
      h("svg", { width, height, role: "img", "aria-label": label, onpointermove: point, onpointerleave: () => onPoint("") },
        [rules, bars, marks].map((layer) => h("g", {}, layer.paths)),
        lanes.map((lane, row) => h("text", { x: 0, y: (row + 0.5) * pitch + 4 }, short(job.lanes[lane]))),
      ),
    ),
    h("svg", { class: "axis", width, height: AXIS_HEIGHT, "aria-hidden": true },
      times.map((at) => h("text", { x: x(at), y: 15 }, at < 60 ? duration(at) : `${Math.round(at)} s`)),
    ),
  ];
}
