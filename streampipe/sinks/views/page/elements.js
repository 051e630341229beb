// Everything from the pipeline goes into the page as text nodes, and never as markup.
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// "812 [800..825]", with the bounds set fainter than the value.
export function bounded(tag, className, text) {
  const [value, bounds] = text.split(/(?= \[)/);
  return element(tag, className, value, bounds ? element("small", "", bounds) : "");
}

export const themed = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

export const compact = new Intl.NumberFormat("en", {
  notation: "compact",
  maximumSignificantDigits: 3,
}).format;
