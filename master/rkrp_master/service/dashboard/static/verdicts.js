// What a worker's verdict looks like and means, the gravest first.

import { h } from "./dom.js";
import { bars, cross, dash, disc, hollow, icon, inset, triangle, box } from "./marks.js";
import { age, byName, count } from "./words.js";

const VERDICTS = {
  wrong: ["bad", cross],
  dead: ["bad", hollow(disc)],
  silent: ["warn", bars],
  failing: ["bad", hollow(box)],
  slow: ["warn", triangle],
  draining: ["dim", dash],
  live: ["good", inset(disc, 0.12)],
  stopped: ["dim", dash],
};
const ORDER = Object.keys(VERDICTS);

export const isTroubled = (worker) => ORDER.indexOf(worker.verdict) < ORDER.indexOf("draining");
export const gravestFirst = (a, b) =>
  ORDER.indexOf(a.verdict) - ORDER.indexOf(b.verdict) || byName(a.name, b.name);

export function badge(verdict, label = verdict) {
  const [tone, shape] = VERDICTS[verdict];
  return h("span", { class: `badge ${tone}` }, icon(tone, shape), label);
}

export function reason(worker, now) {
  const since = age(now - worker.since);
  switch (worker.verdict) {
    case "wrong":
      return `${count(worker.sums.wrong, "result")} failed the check${worker.state === "resting" ? ", resting" : ""}`;
    case "dead":
      return `gone for ${since}`;
    case "silent":
      return `frozen or cut off, noticed ${since} ago`;
    case "failing":
      return worker.error;
    case "slow":
      return worker.sums.late ? `${count(worker.sums.late, "task")} overtaken` : "far behind the others";
    default:
      return "";
  }
}
