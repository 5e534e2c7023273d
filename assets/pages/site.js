// Every page works without this. It adds results as you type, lists that keep up, dropping a file, and the
// print and copy buttons.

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

async function fetchPage(url) {
  const answer = await fetch(url).catch(() => null);
  return answer?.ok ? new DOMParser().parseFromString(await answer.text(), "text/html") : null;
}

for (const list of document.querySelectorAll("[data-follows]")) {
  let shown = list.innerHTML;
  setInterval(async () => {
    // Nothing is taken away from under someone who is reading it.
    if (document.hidden || list.querySelector("details[open]")) return;
    const fresh = (await fetchPage(list.dataset.follows))?.getElementById(list.id);
    const html = fresh?.innerHTML;
    if (!fresh) list.textContent = "This list cannot be kept up to date. Reload the page.";
    else if (html !== shown) list.replaceChildren(...fresh.childNodes);
    shown = html;
  }, 3000);
}

// The server answers within a second, or as soon as the work ends.
for (const progress of document.querySelectorAll("[data-awaits]")) {
  (async function follow() {
    const fresh = (await fetchPage(""))?.getElementById(progress.id);
    if (!fresh) return location.reload();
    progress.replaceChildren(...fresh.childNodes);
    follow();
  })();
}

for (const zone of document.querySelectorAll(".drop")) {
  for (const type of ["dragover", "dragleave", "drop"]) {
    zone.addEventListener(type, (event) => {
      event.preventDefault();
      zone.classList.toggle("over", type === "dragover");
      if (type === "drop" && event.dataTransfer.files.length === 1) zone.control.files = event.dataTransfer.files;
      else if (type === "drop") alert("Drop one file at a time, or a zip of several.");
    });
  }
}

for (const form of document.querySelectorAll("form[data-waits]")) {
  const button = form.querySelector("button");
  const label = button.textContent;
  form.addEventListener("submit", () => Object.assign(button, { disabled: true, textContent: form.dataset.waits }));
  addEventListener("pageshow", () => Object.assign(button, { disabled: false, textContent: label }));
}

// Reloading would send the form again, and make another secret.
if (document.querySelector("[data-once]")) history.replaceState(null, "", location.href);

// On a phone, the menu is one row that scrolls.
const current = document.querySelector(".desk [aria-current]");
if (current) current.parentElement.scrollLeft = current.offsetLeft - (innerWidth - current.offsetWidth) / 2;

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
