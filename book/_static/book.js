// Reading aids for narrow screens. Every page is complete without them.
(() => {
  const SCROLLERS = "pre, div.math > mjx-container, .text_html, .pst-scrollable-table-container";
  const all = (selector) => document.querySelectorAll(`.bd-article :is(${selector})`);

  function linkFigures() {
    for (const image of all("img:not(a img)")) {
      const link = Object.assign(document.createElement("a"), { href: image.src });
      link.className = "enlarge";
      image.replaceWith(link);
      link.append(image);
    }
  }

  // Printed sentences may wrap. Printed columns, known by their runs of spaces, may not.
  function wrapSentences() {
    for (const output of all(".cell_output pre")) {
      output.classList.toggle("sentences", !/ {2}|\[\[/.test(output.textContent));
    }
  }

  function markOverflow(box) {
    const hidden = box.scrollWidth - box.clientWidth;
    box.classList.toggle("scrolls", hidden > 3);
    box.classList.toggle("more-right", hidden - box.scrollLeft > 3);
  }

  addEventListener("load", async () => {
    linkFigures();
    wrapSentences();
    await window.MathJax?.startup?.promise;
    await document.fonts.ready;
    // Marking changes a box's height, which an observer may do only in the next frame.
    const observer = new ResizeObserver((changes) =>
      requestAnimationFrame(() => changes.forEach(({ target }) => markOverflow(target))),
    );
    for (const box of all(SCROLLERS)) {
      observer.observe(box);
      box.addEventListener("scroll", () => markOverflow(box), { passive: true });
    }
  });
})();
