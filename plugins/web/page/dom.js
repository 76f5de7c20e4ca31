// Everything from the robot reaches the page through these, as text and never as markup.

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  element.append(...children);
  return element;
}

/**
 * Leaves equal text alone, so that a selection in it survives.
 * @param {Element} element
 * @param {string} text
 */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** @typedef {{cells: string[], tone?: string, pressed?: boolean, click?: () => void}} Row */

/**
 * Shows rows in a list. Its elements are reused, so that an update cannot swallow a click.
 * @param {HTMLElement} list
 * @param {Row[]} rows
 * @param {"div" | "button"} tag
 */
export function setRows(list, rows, tag = "div") {
  while (list.children.length > rows.length) list.lastChild?.remove();
  rows.forEach(({ cells, tone = "", pressed = false, click = null }, index) => {
    const row = /** @type {HTMLElement} */ (
      list.children[index] ?? list.appendChild(document.createElement(tag))
    );
    cells.forEach((text, cell) => {
      setText(row.children[cell] ?? row.appendChild(document.createElement("span")), text);
    });
    Object.assign(row, { className: `row ${tone}`, title: cells.join("  "), onclick: click });
    if (row instanceof HTMLButtonElement) {
      row.disabled = !click;
      row.ariaPressed = `${pressed}`;
    }
  });
}
