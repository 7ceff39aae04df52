import { spawn } from "node:child_process";

/**
 * Opens a page in the user's browser, if this machine has one. No shell is used, because the address
 * comes from a server. A failure is ignored, since the address has been printed too.
 */
export function openInBrowser(page: URL): void {
  const [command, ...args] = browserCommand();
  if (!command) return;
  spawn(command, [...args, page.href], { stdio: "ignore", detached: true })
    .on("error", () => {})
    .unref();
}

function browserCommand(): string[] {
  const { BROWSER, DISPLAY, WAYLAND_DISPLAY } = process.env;
  if (BROWSER) return [BROWSER];
  if (process.platform === "darwin") return ["open"];
  if (process.platform === "win32") return ["rundll32", "url.dll,FileProtocolHandler"];
  return DISPLAY || WAYLAND_DISPLAY ? ["xdg-open"] : [];
}
