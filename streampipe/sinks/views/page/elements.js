// Everything from the pipeline goes into the page as text nodes, and never as markup.
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export const themed = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

export const compact = new Intl.NumberFormat("en", {
  notation: "compact",
  maximumSignificantDigits: 3,
}).format;
