// Every page works without this. It adds results as you type, a queue that keeps up, and the print and copy buttons.

for (const form of document.querySelectorAll("form[data-fills]")) {
  const results = document.getElementById(form.dataset.fills);
  const summary = document.getElementById("summary");
  let timer, request;

  async function refresh() {
    const filled = [...new FormData(form)].filter(([, value]) => value);
    const url = `${form.action}?${new URLSearchParams(filled)}`;
    const own = (request = new AbortController());
    try {
      const answer = await fetch(url, { signal: own.signal });
      const page = new DOMParser().parseFromString(await answer.text(), "text/html");
      results.replaceChildren(...page.getElementById(results.id).childNodes);
      summary.textContent = page.getElementById(summary.id).textContent;
      history.replaceState(null, "", url);
    } catch {
      if (own.signal.aborted) return;
      // Older results must not pass for the answer to what is typed now.
      results.replaceChildren();
      summary.textContent = "The server did not answer. Try again.";
    }
    results.removeAttribute("aria-busy");
  }

  form.addEventListener("input", () => {
    clearTimeout(timer);
    request?.abort();
    results.setAttribute("aria-busy", "true");
    timer = setTimeout(refresh, 150);
  });
}

for (const list of document.querySelectorAll("[data-follows]")) {
  setInterval(async () => {
    if (document.hidden) return;
    const answer = await fetch(list.dataset.follows).catch(() => null);
    const fresh = answer?.ok && new DOMParser().parseFromString(await answer.text(), "text/html").getElementById(list.id);
    if (!fresh) list.textContent = "This list cannot be kept up to date. Reload the page.";
    else if (fresh.innerHTML !== list.innerHTML) list.replaceChildren(...fresh.childNodes);
  }, 3000);
}

for (const button of document.querySelectorAll("[data-prints]")) {
  button.hidden = false;
  button.addEventListener("click", () => print());
}

// A browser has the clipboard only over HTTPS, or at localhost.
for (const block of navigator.clipboard ? document.querySelectorAll("pre") : []) {
  const button = Object.assign(document.createElement("button"), { textContent: "Copy", className: "screen" });
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(block.textContent);
    button.textContent = "Copied";
  });
  block.after(button);
}
