import ELK, { type ElkExtendedEdge, type ElkNode } from "elkjs/lib/elk-api.js";
import { useEffect, useState } from "react";

/** Every position is from the corner of the whole drawing. */
export type Layout = {
  width: number;
  height: number;
  boxes: Map<string, Box>;
  routes: Map<string, { path: string; label?: Box }>;
};
export type Box = { x: number; y: number; width: number; height: number };

const options = {
  "elk.algorithm": "layered",
  "elk.json.shapeCoords": "ROOT",
  "elk.json.edgeCoords": "ROOT",
};

let elk: InstanceType<typeof ELK> | undefined;
const ruler = document.createElement("canvas").getContext("2d");

export function widthOf(text: string, font: string): number {
  if (ruler) ruler.font = `${font} ${getComputedStyle(document.body).fontFamily}`;
  return Math.ceil(ruler?.measureText(text).width ?? text.length * 8);
}

/**
 * Lays a graph out in a worker, so the page does not stall. The last layout stays until it is done.
 */
export function useLayout(graph: ElkNode): { layout?: Layout; current: boolean; error?: string } {
  const text = JSON.stringify(graph);
  const [done, setDone] = useState<{ text?: string; layout?: Layout; error?: string }>({});
  useEffect(() => {
    let wanted = true;
    elk ??= new ELK({ workerUrl: `layout.js${location.search}` });
    elk.layout(JSON.parse(text) as ElkNode, { layoutOptions: options }).then(
      (root) => wanted && setDone({ text, layout: flatten(root) }),
      (error) => wanted && setDone({ text, error: String(error?.message ?? error) }),
    );
    return () => {
      wanted = false;
    };
  }, [text]);
  return { ...done, current: done.text === text };
}

function flatten(root: ElkNode): Layout {
  const layout: Layout = { ...boxOf(root), boxes: new Map(), routes: new Map() };
  const visit = (node: ElkNode): void => {
    layout.boxes.set(node.id, boxOf(node));
    for (const edge of node.edges ?? []) {
      const [label] = edge.labels ?? [];
      layout.routes.set(edge.id, { path: pathOf(edge), label: label && boxOf(label) });
    }
    node.children?.forEach(visit);
  };
  visit(root);
  return layout;
}

function boxOf({ x = 0, y = 0, width = 0, height = 0 }: Partial<Box>): Box {
  return { x, y, width, height };
}

function pathOf({ sections = [] }: ElkExtendedEdge): string {
  return sections
    .flatMap(({ startPoint, bendPoints = [], endPoint }) => [startPoint, ...bendPoints, endPoint])
    .map(({ x, y }, nth) => `${nth ? "L" : "M"}${x} ${y}`)
    .join("");
}
