// Keeps the page fresh. The server draws everything; this only changes what differs, so that the scroll position,
// the focus and an opened list stay as they are.
"use strict";

const PATIENCE = 15000;
const lost = document.getElementById("lost");
let heard = new Date();

function patch(old, fresh) {
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  olds.slice(freshes.length).forEach((node) => node.remove());
  freshes.forEach((node, index) => (olds[index] ? patch(olds[index], node) : old.append(node)));
}

// Says whether it could.
async function load(part) {
  const query = location.search;
  try {
    // An address that was typed with a password in it is no base for a fetch.
    const url = new URL(part + query, location.origin + location.pathname);
    const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE) });
    if (!response.ok) throw new Error(response.statusText);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    if (query !== location.search) return true;
    for (const element of [...fresh.body.children]) patch(document.getElementById(element.id), element);
    heard = new Date();
    lost.textContent = "";
    return true;
  } catch {
    lost.textContent ||= `sapor web is unreachable. This page is as it was at ${heard.toLocaleTimeString()}.`;
    return false;
  }
}

// A page that no one can see asks for nothing.
function keepFresh(part, interval) {
  let due = Date.now() + interval;
  const look = async () => {
    if (!document.hidden && Date.now() >= due) due = ((await load(part)) ? interval : 2000) + Date.now();
    setTimeout(look, 250);
  };
  look();
}

document.addEventListener("click", (event) => {
  const link = event.target.closest("nav a");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  history.replaceState(null, "", link.search);
  load("past");
});

keepFresh("now", 1000);
keepFresh("past", Number(document.body.dataset.pastSeconds) * 1000);
