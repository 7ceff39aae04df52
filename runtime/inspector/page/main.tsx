import { createRoot } from "react-dom/client";
import "./base.css";
import { App } from "./app.tsx";
import { connect } from "./link.ts";
import { guardDoubleClicks } from "./parts/click-guard.ts";
import "./narrow.css";

guardDoubleClicks();
connect();
createRoot(document.getElementById("app") as HTMLElement).render(<App />);
