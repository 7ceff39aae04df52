import { type ReactNode, useEffect, useMemo, useRef } from "react";
import { arrowsOf, type MachineOutline } from "../../../../store/chart/outline.ts";
import { Arrowhead } from "../parts/arrowhead.tsx";
import { Empty } from "../parts/empty.tsx";
import { type Box, type Layout, useLayout } from "../parts/layout.ts";
import { Scrollable } from "../parts/scrollable.tsx";
import { graphOf, headHeight, labelLinesOf, lineHeight, textsOf } from "./graph.ts";

interface DrawingProps {
  machine: MachineOutline;
  active: number[];
  whole: boolean;
}

const maxStates = 500;

export function Drawing(props: DrawingProps): ReactNode {
  if (props.machine.states.length <= maxStates) return <Drawn {...props} />;
  return <Empty title={`A machine of more than ${maxStates} states is not drawn.`} />;
}

function Drawn({ machine, active, whole }: DrawingProps): ReactNode {
  const arrows = useMemo(() => arrowsOf(machine), [machine]);
  const { layout, current, error } = useLayout(
    useMemo(() => graphOf(machine, arrows), [machine, arrows]),
  );
  const canvas = useRef<HTMLElement>(null);
  const place = current && `${active.join()} ${whole}`;
  useEffect(() => {
    const leaf = place && canvas.current?.querySelector(".state.current.leaf");
    if (leaf) leaf.scrollIntoView({ block: "nearest", inline: "nearest" });
  }, [place]);
  if (error) return <Empty title={`It could not be laid out: ${error}`} />;
  if (!layout || !current) return null;
  const { width, height } = layout;
  const all = `min(100cqw, ${(100 * width) / height}cqh, ${width * 1.15}px)`;
  // If the whole chart would be too small to read, it fills the width and scrolls.
  const legible = `max(${all}, min(100cqw, ${width * 0.9}px), ${width * 0.75}px)`;
  return (
    <Scrollable ref={canvas} className="drawing" label="Statechart">
      <svg viewBox={`0 0 ${width} ${height}`} style={{ width: whole ? all : legible }}>
        <title>{machine.id}</title>
        <Arrowhead />
        {[...machine.states.keys()].map((state) => (
          <State key={state} {...{ machine, state, layout }} current={active.includes(state)} />
        ))}
        {[...arrows.entries()].map(([nth, arrow]) => (
          <path
            key={nth}
            className={active.includes(arrow.from) ? "arrow open" : "arrow"}
            d={layout.routes.get(`arrow${nth}`)?.path}
          />
        ))}
        {[...arrows.entries()].map(([nth, arrow]) => {
          const box = layout.routes.get(`arrow${nth}`)?.label;
          return (
            box && (
              <g key={nth} className={active.includes(arrow.from) ? "label open" : "label"}>
                <title>{arrow.labels.join("\n")}</title>
                <rect {...box} rx={4} />
                <Lines lines={labelLinesOf(arrow)} x={box.x + 4} y={box.y + 12.5} />
              </g>
            )
          );
        })}
      </svg>
    </Scrollable>
  );
}

interface StateProps {
  machine: MachineOutline;
  state: number;
  layout: Layout;
  current: boolean;
}

function State({ machine, state, layout, current }: StateProps): ReactNode {
  const { boxes, routes } = layout;
  const [box, start, any] = ["s", "start", "any"].map((part) => boxes.get(part + state));
  const { key, kind, parent = -1, notes = [] } = machine.states[state] ?? {};
  if (!box) return null;
  const texts = textsOf(machine, state);
  const leaf = !machine.states.some((each) => each.parent === state);
  const region = machine.states[parent]?.kind === "parallel";
  const marks = { state: true, current: current && state > 0, leaf, region, root: state === 0 };
  const classes = Object.entries(marks).flatMap(([name, holds]) => (holds ? name : []));
  return (
    <g className={classes.join(" ")} data-key={key} aria-current={marks.current}>
      <title>{[key, ...notes].join("\n")}</title>
      <rect {...box} rx={kind === "history" ? 14 : 7} />
      {kind === "final" && <rect {...inset(box, 3)} rx={5} className="inner" />}
      <text className="name" x={box.x + 12} y={box.y + 18.5}>
        {texts.name}
      </text>
      <Lines lines={texts.notes} x={box.x + 12} y={box.y + headHeight + 7} />
      {start && <circle cx={start.x + 5} cy={start.y + 5} r={5} />}
      {start && <path className="arrow" d={routes.get(`initial${state}`)?.path} />}
      {any && <rect {...any} rx={10} className="any" />}
      {any && <Lines lines={["any state"]} x={any.x + 9} y={any.y + 14} />}
    </g>
  );
}

function Lines({ lines, x, y }: { lines: string[]; x: number; y: number }): ReactNode {
  return [...lines.entries()].map(([nth, line]) => (
    <text key={nth} x={x} y={y + nth * lineHeight}>
      {line}
    </text>
  ));
}

function inset({ x, y, width, height }: Box, by: number): Box {
  return { x: x + by, y: y + by, width: width - 2 * by, height: height - 2 * by };
}
