// Asks the master twice a second while the page can be seen, and draws what it says.

import { byId, show } from "./dom.js";
import { glance, headline } from "./glance.js";
import { jobList, jobPanel, kindTabs } from "./jobs.js";
import { Refused, ask, findToken, hasToken, setToken } from "./master.js";
import { storedPanel } from "./stored.js";
import { age, dotted } from "./words.js";
import { workerKey, workerTable } from "./workers.js";

const PERIOD_MS = 500;
const LINGER_SECONDS = 2;
const PANEL_PADDING = 32;

const view = { pool: null, job: null, pinned: null, kind: "all", pointed: "", paused: false, connection: "" };
let heard = 0;
let wake = () => {};

function drawJob() {
  show(byId("job"), jobPanel(view.job, {
    width: byId("job").clientWidth - PANEL_PADDING,
    pinned: view.pinned,
    pointed: view.pointed,
    onPoint: (text) => {
      if (text === view.pointed) return;
      view.pointed = text;
      drawJob();
    },
    onFollow: () => open(null),
  }));
}

function draw() {
  const { pool, connection } = view;
  const locked = connection === "refused";
  const lost = connection === "lost";
  const silence = pool ? ` for ${age((Date.now() - heard) / 1000)}` : "";
  const said = { live: "Live", lost: `No answer from the master${silence}. Trying again`, refused: "Locked" };
  show(byId("connection"), view.paused ? "Paused" : (said[connection] ?? "Connecting"));
  document.body.dataset.connection = view.paused ? "paused" : connection;
  document.title = dotted(lost ? "No answer" : pool && !locked && headline(pool), "rkrp");
  byId("login").hidden = !locked;
  byId("pause").hidden = document.querySelector("main").hidden = locked || !pool;
  show(byId("refusal"), locked && hasToken() && "The master refused that token.");
  show(byId("master"), dotted(location.host, pool && !lost && !locked && `up ${age(pool.now - pool.started)}`));
  if (locked || !pool) return;
  show(byId("glance"), glance(pool));
  show(byId("worker-list"), workerTable(pool, byId("search").value));
  show(byId("kinds"), kindTabs(pool, view.kind, chooseKind));
  show(byId("job-list"), jobList(pool, view.kind, view.pinned ?? view.job?.id, open));
  show(byId("stored"), storedPanel(pool));
  drawJob();
}

function chooseKind(kind) {
  view.kind = kind;
  draw();
}

async function open(id) {
  view.pinned = id;
  await loadJob(view.pool).catch(() => {}); // the next round says so if the master has gone
  draw();
  if (id) byId("job").scrollIntoView({ block: "nearest" });
}

/** The job on show stays for a moment after its end, or a stream of short ones would be a blur. */
function wanted(pool) {
  if (view.pinned) return view.pinned;
  const shown = pool.jobs.find((job) => job.id === view.job?.id);
  if (shown && (!shown.ended || pool.now - shown.ended < LINGER_SECONDS)) return shown.id;
  return (pool.jobs.find((job) => job.plan) ?? pool.jobs[0])?.id;
}

async function loadJob(pool) {
  const id = wanted(pool);
  if (id === view.job?.id && view.job?.ended) return;
  const pinned = view.pinned;
  const job = id ? await ask(`api/jobs/${id}`) : null;
  if (pinned !== view.pinned) return;
  view.job = job;
  if (!job) view.pinned = null;
}

async function refresh() {
  try {
    const pool = await ask("api/pool");
    await loadJob(pool);
    heard = Date.now();
    Object.assign(view, view.paused ? {} : { pool }, { connection: "live" });
  } catch (error) {
    view.connection = error instanceof Refused ? "refused" : "lost";
  }
  draw();
}

async function run() {
  for (;;) {
    const started = performance.now();
    if (!document.hidden && !view.paused && view.connection !== "refused") await refresh();
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, Math.max(PERIOD_MS - (performance.now() - started), PERIOD_MS / 5));
    });
  }
}

function retry() {
  if (view.connection === "refused") view.connection = "";
  wake();
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("token").value = "";
  retry();
};
byId("pause").onclick = () => {
  view.paused = !view.paused;
  show(byId("pause"), view.paused ? "Resume" : "Pause");
  draw();
};
byId("search").oninput = window.onresize = draw;
document.onvisibilitychange = () => wake();
window.onhashchange = () => {
  findToken();
  retry();
};
findToken();
show(byId("worker-key"), workerKey);
run();
