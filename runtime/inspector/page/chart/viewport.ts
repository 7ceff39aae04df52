// Pans and zooms a drawing, with d3-zoom for the wheel, drags and pinches.
import { select } from "d3-selection";
import { zoom, zoomIdentity, zoomTransform } from "d3-zoom";
import { type RefObject, useLayoutEffect, useMemo, useState } from "react";
import type { Box } from "../parts/layout.ts";

export type Size = { width: number; height: number };

export interface Viewport {
  zoomBy(factor: number): void;
  panBy(x: number, y: number): void;
  /** Brings a box as near the middle as it can without leaving the drawing. With no `scale`, that stays. */
  centre(box: Box, drawing: Size, scale?: number): void;
  shows(box: Box): boolean;
}

const marginPx = 16;
const maxFitScale = 1.15;

/** The scale at which a drawing just fits in a window. */
export function fitScale(drawing: Size, window: Size): number {
  const room = (side: keyof Size): number => (window[side] - 2 * marginPx) / drawing[side];
  return Math.min(room("width"), room("height"), maxFitScale);
}

export function useSize(element: RefObject<Element | null>): Size | undefined {
  const [size, setSize] = useState<Size>();
  useLayoutEffect(() => {
    const observer = new ResizeObserver(([entry]) => {
      const { width = 0, height = 0 } = entry?.contentRect ?? {};
      setSize({ width, height });
    });
    if (element.current) observer.observe(element.current);
    return () => observer.disconnect();
  }, [element]);
  return size;
}

/** `content` is moved directly, and not through React, so that a drag renders nothing again. */
export function useViewport(
  frame: RefObject<SVGSVGElement | null>,
  content: RefObject<SVGGElement | null>,
): Viewport {
  const [behaviour] = useState(() =>
    zoom<SVGSVGElement, unknown>()
      .scaleExtent([0.05, 3])
      .on("zoom", ({ transform }) => content.current?.setAttribute("transform", String(transform))),
  );
  useLayoutEffect(() => {
    if (frame.current) select(frame.current).call(behaviour).on("dblclick.zoom", null);
  }, [frame, behaviour]);
  return useMemo(() => {
    const svg = (): SVGSVGElement => frame.current as SVGSVGElement;
    return {
      zoomBy: (factor) => behaviour.scaleBy(select(svg()), factor),
      panBy(x, y) {
        const { k } = zoomTransform(svg());
        behaviour.translateBy(select(svg()), x / k, y / k);
      },
      centre({ x, y, width, height }, drawing, scale = zoomTransform(svg()).k) {
        const offset = (middle: number, whole: number, window: number): number => {
          const spare = window - whole * scale;
          if (spare > 0) return spare / 2;
          return Math.max(Math.min(window / 2 - middle * scale, marginPx), spare - marginPx);
        };
        const left = offset(x + width / 2, drawing.width, svg().clientWidth);
        const top = offset(y + height / 2, drawing.height, svg().clientHeight);
        behaviour.transform(select(svg()), zoomIdentity.translate(left, top).scale(scale));
      },
      shows({ x, y, width, height }) {
        const transform = zoomTransform(svg());
        const [left, top] = transform.apply([x, y]);
        const [right, bottom] = transform.apply([x + width, y + height]);
        return left >= 0 && top >= 0 && right <= svg().clientWidth && bottom <= svg().clientHeight;
      },
    };
  }, [frame, behaviour]);
}
