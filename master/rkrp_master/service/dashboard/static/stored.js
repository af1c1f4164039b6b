// Stored matrices, and who holds their shares.

import { h } from "./dom.js";
import { badge, gravestFirst, isTroubled } from "./verdicts.js";
import { byName, dotted, number, size } from "./words.js";

const MOST_NAMED = 12;

/** Those in trouble come first, and keep their marks. */
function holders(names, workers) {
  const troubled = names.map((name) => workers.get(name)).filter((worker) => worker && isTroubled(worker));
  const well = names.filter((name) => !troubled.includes(workers.get(name))).sort(byName);
  const room = Math.max(MOST_NAMED - troubled.length, 0);
  return h("span", { class: "holders", title: names.join(", ") },
    troubled.sort(gravestFirst).map((worker) => badge(worker.verdict, `${worker.name} (${worker.verdict})`)),
    well.slice(0, room).map((name) => h("span", {}, name)),
    well.length > room && h("span", { class: "dim" }, `and ${well.length - room} more`),
  );
}

function row(matrix, workers) {
  const nonzeros = matrix.nonzeros !== null && `${number(matrix.nonzeros)} nonzeros`;
  const placed = matrix.holders.length;
  const turned = matrix.transposed_holders;
  return h("tr", { key: matrix.id },
    h("th", { scope: "row", class: "name", title: dotted(matrix.name, matrix.id) }, matrix.name || matrix.id),
    h("td", {}, dotted(matrix.shape.join(" × "), matrix.dtype, nonzeros, matrix.durable && "on disk")),
    h("td", { class: "figure" }, size(matrix.size_bytes)),
    h("td", {}, placed ? `${placed} of ${matrix.shares}, any ${matrix.needed} suffice` : "none placed"),
    h("td", { class: "wide" },
      placed ? holders(matrix.holders, workers) : h("span", { class: "dim" }, "the master's copy"),
      turned.length > 0 && h("div", { class: "holders" }, h("span", { class: "dim" }, "transposed:"), holders(turned, workers)),
    ),
  );
}

export function storedPanel(pool) {
  const workers = new Map(pool.workers.map((worker) => [worker.name, worker]));
  const unlisted = pool.stored_count - pool.stored.length;
  const headings = ["Name", "Matrix", "Size", "Shares", "Holders"];
  return [
    h("div", { class: "title" }, h("h2", {}, "Stored matrices"), unlisted > 0 && h("span", { class: "dim" }, `${number(unlisted)} more are not listed`)),
    pool.stored.length
      ? h("div", { class: "scroll" }, h("table", {},
          h("thead", {}, h("tr", {}, headings.map((text) => h("th", { scope: "col", class: text === "Size" ? "figure" : "" }, text)))),
          h("tbody", {}, pool.stored.map((matrix) => row(matrix, workers))),
        ))
      : h("p", { class: "empty" }, "None is stored."),
    pool.damaged.map((cause) => h("p", { class: "cause" }, cause)),
  ];
}
