// Searching and sorting the tables of estimates, and reading a map. The page is whole without this.
// Labels are only ever read and written as text.
"use strict";

// A shorter table needs no search.
const FEWEST_SEARCHED = 10;

const byLabel = new Intl.Collator(undefined, { numeric: true }).compare;

function element(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

// Text without its accents and its capitals.
function plain(text) {
  return text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
}

function addSearch(box, rows) {
  const input = element("input", { type: "search", placeholder: "Find an area" });
  input.setAttribute("aria-label", "Find an area");
  const count = element("output");
  const bar = element("div", { className: "search" });
  bar.append(input, count);
  box.prepend(bar);

  const labelsOf = row => [...row.querySelectorAll(".label")].map(cell => cell.textContent);
  const texts = rows.map(row => plain(labelsOf(row).join(" ")));
  input.addEventListener("input", () => {
    const words = plain(input.value).split(/\s+/).filter(Boolean);
    rows.forEach((row, i) => {
      row.hidden = !words.every(word => texts[i].includes(word));
    });
    const found = rows.filter(row => !row.hidden).length;
    count.textContent = words.length ? `${found} of ${rows.length}` : "";
  });
}

// Empty cells come last, in either direction.
function sorted(rows, heading, sign) {
  const areLabels = heading.classList.contains("label");
  const entries = rows.map(row => {
    const text = row.cells[heading.cellIndex].textContent;
    return { row, text, number: parseFloat(text.replaceAll(",", "")) };
  });
  const compare = (a, b) => (areLabels ? byLabel(a.text, b.text) : a.number - b.number);
  entries.sort((a, b) => !a.text - !b.text || sign * compare(a, b));
  return entries.map(entry => entry.row);
}

function addSorting(table, rows) {
  const headings = [...table.tHead.rows[0].cells];
  for (const heading of headings) {
    heading.replaceChildren(element("button", { type: "button", textContent: heading.textContent }));
    heading.addEventListener("click", () => {
      const ascending = heading.getAttribute("aria-sort") !== "ascending";
      headings.forEach(other => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
      const body = element("tbody");
      const inOrder = sorted(rows, heading, ascending ? 1 : -1);
      table.tBodies[0].remove();
      inOrder.forEach(row => body.append(row));
      table.append(body);
    });
  }
}

// A browser's own tooltip is slow, and a finger gets none.
function addReading(map) {
  const caption = map.querySelector("figcaption");
  map.querySelector("svg").addEventListener("pointerover", event => {
    if (event.target.matches("path")) {
      caption.textContent = event.target.textContent;
      caption.className = "reading";
    }
  });
}

for (const box of document.querySelectorAll(".estimates")) {
  const table = box.querySelector("table");
  const rows = [...table.tBodies[0].rows];
  if (rows.length >= FEWEST_SEARCHED) addSearch(box, rows);
  if (rows.length > 1) addSorting(table, rows);
}
document.querySelectorAll(".map").forEach(addReading);
