// Asks for the token when the server no longer accepts the one that the page was opened with.

import { getElement, setText } from "./dom.js";
import { onChange, sendRequest, session } from "./session.js";

getElement("token-form").onsubmit = async (event) => {
  event.preventDefault();
  const field = getElement("token");
  try {
    await sendRequest("GET", `/?${new URLSearchParams({ token: field.value.trim() })}`); // the reply sets the cookie
    field.value = "";
    setText("token-error", "");
  } catch (error) {
    setText("token-error", error.status === 401 ? "That is not the server's token." : error.message, "bad");
  }
};

onChange(() => {
  const isOpening = session.needsToken && getElement("token-form").hidden;
  getElement("token-form").hidden = !session.needsToken;
  if (isOpening) getElement("token-form").scrollIntoView({ block: "nearest" });
});
