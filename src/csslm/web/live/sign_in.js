"use strict";
document.getElementById("sign-in").onsubmit = async (event) => {
  event.preventDefault();
  const headers = { Authorization: `Bearer ${document.getElementById("token").value}` };
  const answer = await fetch("api/session", { method: "POST", headers }).catch(() => null);
  if (answer?.ok) {
    const address = new URL(location);
    for (const name of ["token", "ticket"]) address.searchParams.delete(name);
    return location.replace(address);
  }
  const fault = document.getElementById("fault");
  fault.hidden = false;
  fault.textContent = !answer || answer.status === 401 ? "That is not the token." : await answer.text();
};
