// The table of workers, each with a strip of its last few minutes.

import { h } from "./dom.js";
import { Drawing, box, cross, hollow, inset, key, triangle } from "./marks.js";
import { badge, gravestFirst, reason } from "./verdicts.js";
import { age, brief, dotted, duration, number, size } from "./words.js";

const STRIP = { width: 180, height: 18 };
const METER = 44;
const SPANS = { silent: "striped", resting: "meshed", dead: "meshed" };
const MARKS = { late: ["warn", triangle], failed: ["bad", hollow(box)], wrong: ["bad", cross] };

export const workerKey = key([
  ["done", inset(box, 0.1), "tasks done", 5],
  [...MARKS.late, "late"],
  [...MARKS.failed, "failed"],
  [...MARKS.wrong, "wrong"],
  ["striped", box, "silent", 18],
  ["meshed", box, "dead or resting", 18],
]);

/** A young master's history is stretched over the strip. */
const periodOf = (pool) => Math.min(pool.window_seconds, 60 * Math.ceil((pool.now - pool.started + 1) / 60));

function strip(worker, pool, busiest) {
  const { width, height } = STRIP;
  const period = periodOf(pool);
  const end = (Math.floor(pool.now / pool.step_seconds) + 1) * pool.step_seconds;
  const x = (moment) => Math.max(width * (1 - (end - moment) / period), 0);
  const step = (width * pool.step_seconds) / period;
  const [under, over] = [new Drawing(), new Drawing()];
  under.add("track", box(0, height - 1, width, 1));
  worker.changes.forEach(([at, state], index) => {
    const until = x(worker.changes[index + 1]?.[0] ?? pool.now);
    if (SPANS[state] && until) under.add(SPANS[state], box(x(at), 0, Math.max(until - x(at), 2), height));
  });
  for (const [ago, done, mark] of worker.steps) {
    const [left, tall] = [width - (ago + 1) * step, Math.max((done / busiest) * (height - 7), 1.5)];
    if (left < 0) continue;
    if (done) under.add("done", box(left, height - tall, step - 1, tall));
    if (mark) over.add(MARKS[mark][0], MARKS[mark][1](Math.min(left + step / 2 - 4, width - 7), 0, 7, 7));
  }
  const { done, late, failed, wrong } = worker.sums;
  const label = `${number(done)} tasks done, ${late} late, ${failed} failed, ${wrong} wrong`;
  return h("svg", { ...STRIP, role: "img" }, h("title", {}, label), under.paths, h("g", { class: "marks" }, over.paths));
}

function meter(part) {
  return h("svg", { class: "meter", width: METER, height: 5, "aria-hidden": true },
    h("path", { class: "track", d: box(0, 0, METER, 5) }),
    h("path", { class: "done", d: box(0, 0, METER * Math.min(part || 0, 1), 5) }),
  );
}

function row(worker, pool, fastest, busiest) {
  const there = worker.state !== "dead" && worker.state !== "stopped";
  const speed = there ? worker.flops_per_second : 0;
  const used = worker.share_bytes + worker.task_bytes;
  const memory = `${size(worker.share_bytes)} of shares, and about ${size(worker.task_bytes)} for tasks`;
  const lost = worker.sums.lost_seconds;
  const none = h("span", { class: "dim" }, "–");
  return h("tr", { key: worker.id, "data-verdict": worker.verdict },
    h("th", { scope: "row", class: "name", title: dotted(worker.name, worker.address, worker.road) }, worker.name),
    h("td", { title: reason(worker, pool.now) }, badge(worker.verdict)),
    h("td", { class: "figure" }, speed ? [brief(speed / 1e9), meter(speed / fastest)] : none),
    h("td", { class: "figure roomy", title: memory },
      there ? [size(used), h("span", { class: "dim" }, ` / ${size(worker.memory_bytes)}`)] : none),
    h("td", { class: "figure roomy" }, worker.running || none),
    h("td", { class: "figure" }, lost ? duration(lost) : none),
    h("td", { class: "history" }, strip(worker, pool, busiest)),
  );
}

export function workerTable(pool, search) {
  const words = (worker) => `${worker.name} ${worker.address} ${worker.verdict} ${worker.state}`.toLowerCase();
  const shown = pool.workers.filter((worker) => words(worker).includes(search.trim().toLowerCase()));
  if (!shown.length) return h("p", { class: "empty" }, search ? "No worker matches." : "No worker has answered yet.");
  const fastest = Math.max(...pool.workers.map((worker) => worker.flops_per_second));
  const busiest = Math.max(1, ...pool.workers.map((worker) => Math.max(...worker.steps.map((step) => step[1]))));
  const heading = (text, name) => h("th", { scope: "col", class: name }, text);
  return h("table", {},
    h("thead", {}, h("tr", {},
      heading("Name"), heading("State"), heading("GFLOP/s", "figure"), heading("Memory", "figure roomy"),
      heading("Tasks", "figure roomy"), heading("Lost", "figure"), heading(`Last ${age(periodOf(pool))}`, "history"),
    )),
    h("tbody", {}, shown.sort(gravestFirst).map((worker) => row(worker, pool, fastest, busiest))),
  );
}
