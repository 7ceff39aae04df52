import type { ReactNode } from "react";

/** The SVG marker that the paths beside it use as their `marker-end`. */
export function Arrowhead(): ReactNode {
  return (
    <marker
      id="arrowhead"
      viewBox="0 0 10 10"
      refX="9"
      refY="5"
      markerWidth="9"
      markerHeight="9"
      markerUnits="userSpaceOnUse"
      orient="auto"
    >
      <path d="M0 0L10 5L0 10z" fill="context-stroke" />
    </marker>
  );
}
