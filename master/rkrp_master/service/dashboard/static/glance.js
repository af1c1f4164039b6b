// The top of the page: who is in trouble, and what trouble has cost.

import { h } from "./dom.js";
import { badge, gravestFirst, isTroubled, reason } from "./verdicts.js";
import { age, count, duration, number, percent } from "./words.js";

const MOST_NAMED = 3;

export function headline({ workers, unreachable }) {
  const listed = workers.filter((worker) => worker.verdict !== "stopped");
  const all = listed.length + unreachable.length;
  const troubled = listed.filter(isTroubled).length + unreachable.length;
  if (!listed.some((worker) => worker.state === "live")) return "No worker can take tasks";
  if (troubled) return `${troubled} of ${count(all, "worker")} ${troubled === 1 ? "needs" : "need"} attention`;
  return all === 1 ? "The one worker is well" : `All ${all} workers are well`;
}

function culprits(pool) {
  const troubled = pool.workers.filter(isTroubled).sort(gravestFirst);
  const line = (mark, ...words) => h("li", {}, mark, h("span", { class: "clip" }, words));
  const why = (text) => h("span", { class: "dim", title: text }, ` ${text}`);
  const missing = pool.unreachable;
  const unreachable = missing.length > 0 &&
    line(badge("dead", "unreachable"), missing.length > 1 && h("b", {}, missing.length), why(missing.join("; ")));
  if (troubled.length <= MOST_NAMED) {
    const named = troubled.map((w) => line(badge(w.verdict), h("b", {}, w.name), why(reason(w, pool.now))));
    return [named, unreachable];
  }
  const lines = [...new Set(troubled.map((worker) => worker.verdict))].map((verdict) => {
    const names = troubled.filter((worker) => worker.verdict === verdict).map((worker) => worker.name);
    return line(badge(verdict, `${names.length} ${verdict}`), names.join(", "));
  });
  return [lines, unreachable];
}

function figure(label, value, note, tone = "") {
  return h("div", {}, h("dt", {}, label), h("dd", { class: `value ${tone}` }, value), h("dd", { class: "dim" }, note));
}

export function glance(pool) {
  const sum = (name) => pool.sums[name] ?? 0;
  const period = age(Math.min(pool.now - pool.started, pool.window_seconds));
  const failed = sum("jobs_failed");
  const harmed = sum("late") + sum("failed") + sum("wrong");
  const calm = !pool.workers.some(isTroubled) && !pool.unreachable.length && pool.workers.length > 0;
  return [
    h("div", { class: "verdict" },
      h("h1", { id: "headline" }, headline(pool)),
      h("ul", {}, culprits(pool), calm && h("li", { class: "dim" }, "None is slow, frozen or wrong.")),
    ),
    h("div", { class: "cost" },
      h("h2", {}, `What faults cost in the last ${period}`),
      h("dl", {},
        figure("Jobs failed", number(failed), `${number(sum("jobs_done"))} succeeded`, failed ? "bad" : ""),
        figure("Worker time lost", duration(sum("lost_seconds")),
          `${percent(sum("lost_seconds"), sum("seconds"))}, in ${count(harmed, "task")}`),
        figure("Tiles from parity", number(sum("recovered")), `${count(sum("redone"), "task")} redone`),
        figure("Spare work", duration(sum("spare_seconds")), `${percent(sum("spare_seconds"), sum("seconds"))}, not needed`),
      ),
    ),
  ];
}
