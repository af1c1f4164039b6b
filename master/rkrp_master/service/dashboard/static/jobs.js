// The list of jobs, and the one that is open.

import { h } from "./dom.js";
import { grid, gridKey, tally } from "./grid.js";
import { timeline, timelineKey } from "./timeline.js";
import { badge } from "./verdicts.js";
import { age, count, dotted, duration, number } from "./words.js";

const KINDS = { all: "All", disturbed: "Disturbed", failed: "Failed" };
const PHASES = { queue: "queued", upload: "uploading", race: "running", download: "returning" };
const THUMBNAIL = 34;
const GRID = { width: 300, height: 190, tallest: 330 };
const SIDE_BY_SIDE_WIDTH = 760;
const GAP = 28;

const ofKind = (jobs, kind) => jobs.filter((job) => kind === "all" || job.kind === kind);

function title({ shape }) {
  return shape ? `${shape[0]} × ${shape[1]} by ${shape[1]} × ${shape[2]}` : "Refused at its header";
}

function code({ plan }) {
  if (!plan) return "";
  const blocks = `${plan.groups > 1 ? `${plan.groups} groups of ` : ""}${plan.m} × ${plan.n}`;
  const scheme = plan.scheme !== "systematic" && plan.scheme;
  return dotted(plan.tiled ? `${blocks} tiles` : `${blocks} + ${plan.parity} code`, scheme);
}

function harm({ sums, recovered }) {
  const faults = ["wrong", "failed", "late"].filter((name) => sums[name]).map((name) => `${sums[name]} ${name}`);
  return dotted(faults, recovered && `${recovered} from parity`, sums.lost_seconds && `${duration(sums.lost_seconds)} lost`);
}

function outcome(job) {
  if (job.kind === "failed") return badge("wrong", job.status === "CANCELLED" ? "cancelled" : "failed");
  if (job.status) return job.kind === "calm" ? badge("live", "done") : badge("slow", "survived");
  const racing = job.phase === "race" && job.grid;
  const part = racing && ` ${Math.floor((100 * tally(job, "dap")) / tally(job, "daprlx."))}%`;
  return h("span", { class: "badge active" }, PHASES[job.phase], part);
}

export function kindTabs(pool, chosen, onChoose) {
  return Object.entries(KINDS).map(([kind, label]) =>
    h("button", { type: "button", "aria-pressed": kind === chosen, onclick: () => onChoose(kind) },
      label, kind !== "all" && ` ${ofKind(pool.jobs, kind).length}`),
  );
}

export function jobList(pool, kind, openId, onOpen) {
  const jobs = ofKind(pool.jobs, kind);
  if (!jobs.length) return h("p", { class: "empty" }, kind === "all" ? "No job has come yet." : `No ${kind} jobs.`);
  return jobs.map((job) =>
    h("button", { key: job.id, type: "button", class: "job", "data-job": job.id, "aria-current": job.id === openId, onclick: () => onOpen(job.id) },
      grid(job, THUMBNAIL, THUMBNAIL),
      h("span", { class: "clip" }, title(job)),
      outcome(job),
      job.cause
        ? h("span", { class: "clip note bad", title: job.cause }, job.cause)
        : h("span", { class: "clip note dim" }, harm(job) || dotted(job.traits, code(job))),
      h("span", { class: "note dim when" }, dotted(duration(job.seconds), job.ended && `${age(pool.now - job.ended)} ago`)),
    ),
  );
}

export function jobPanel(job, { width, pinned, pointed, onPoint, onFollow }) {
  if (!job) return [h("div", { class: "title" }, h("h2", {}, "Job")), h("p", { class: "empty" }, "Its tiles and timeline show here.")];
  const beside = width >= SIDE_BY_SIDE_WIDTH;
  const tall = job.grid?.length > 400 ? GRID.tallest : GRID.height;
  const phases = Object.entries(job.phases).filter(([, seconds]) => seconds >= 0.001);
  const absent = job.tasks ? "No task has begun." : "Its tasks have made room for those of later jobs.";
  return [
    h("div", { class: "title" },
      h("h2", {}, `Job ${job.id}`),
      outcome(job),
      h("span", { class: "dim about", title: `From ${job.client}` }, dotted(title(job), job.traits, code(job))),
      pinned
        ? h("button", { type: "button", onclick: onFollow }, "Follow the latest")
        : h("span", { class: "dim note" }, "Following the latest"),
    ),
    job.cause && h("p", { key: "cause", class: "cause" }, h("b", {}, job.status), ` ${job.cause}`),
    job.tasks?.length
      ? h("div", { key: "charts", class: beside ? "charts beside" : "charts" },
          h("div", {}, grid(job, Math.min(GRID.width, width), tall), h("div", { class: "key" }, gridKey(job))),
          h("div", {},
            timeline(job, beside ? width - GRID.width - GAP : width, onPoint),
            h("div", { class: "key" }, pointed ? h("span", { class: "pointed" }, pointed) : timelineKey),
          ),
        )
      : h("p", { key: "absent", class: "empty" }, absent),
    h("p", { key: "account", class: "account dim" },
      h("span", {}, dotted(job.tasks && count(job.tasks.length, "task"), job.sums.redone && `${number(job.sums.redone)} redone`, harm(job))),
      h("span", {}, dotted(phases.map(([phase, seconds]) => `${phase} ${duration(seconds)}`))),
    ),
  ];
}
