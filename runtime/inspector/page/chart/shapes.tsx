// Draws a machine's states and arrows where a layout has put them, and marks the transitions that were taken.
import type { KeyboardEvent, ReactNode } from "react";
import type { Arrow } from "../../../../store/chart/outline.ts";
import type { TakenTransition } from "../../../../store/session/entries.ts";
import type { Box, Layout } from "../parts/layout.ts";
import type { FoldedMachine } from "./fold.ts";
import { foldButtonPx, headHeight, lineHeight, textsOf, wrapped } from "./graph.ts";

interface ShapesProps {
  drawn: FoldedMachine & { arrows: Arrow[] };
  layout: Layout;
  activePaths: string[];
  taken: TakenTransition[];
  trail: TakenTransition[];
  onChoose?(path: string): void;
  onFold(path: string): void;
}

const classesOf = (marks: Record<string, boolean>): string =>
  Object.keys(marks)
    .filter((name) => marks[name])
    .join(" ");

export function Shapes(props: ShapesProps): ReactNode {
  const { drawn, layout, activePaths, taken, trail } = props;
  const { machine, arrows, drawnAs, paths } = drawn;
  const pairsOf = ({ from, to = [] }: TakenTransition): string[] =>
    to.map((target) => `${drawnAs.get(from)} ${drawnAs.get(target)}`);
  const earlier = new Set(trail.flatMap(pairsOf));
  const passed = new Set(
    taken.flatMap(({ from, to = [] }) => [from, ...to]).map((path) => drawnAs.get(path)),
  );
  const marked = arrows.map((arrow, nth) => {
    const pair = `${arrow.from} ${arrow.to}`;
    const order = taken.flatMap((each, i) => (pairsOf(each).includes(pair) ? i + 1 : []));
    const open = activePaths.includes(paths[arrow.from] ?? "");
    const className = classesOf({ open, trail: earlier.has(pair), taken: order.length > 0 });
    return { arrow, nth, order, className, route: layout.routes.get(`arrow${nth}`) };
  });
  return (
    <>
      {[...machine.states.keys()].map((state) => (
        <State key={state} {...props} state={state} isPassed={passed.has(state)} />
      ))}
      {marked.map(({ nth, className, route }) => (
        <path key={nth} className={`arrow ${className}`} d={route?.path} />
      ))}
      {marked.map(
        ({ arrow, nth, order, className, route: { label: box } = {} }) =>
          box && (
            <g
              key={nth}
              className={`label ${className}`}
              data-from={paths[arrow.from]}
              data-to={paths[arrow.to]}
            >
              <title>{arrow.labels.join("\n")}</title>
              <rect {...box} rx={8} />
              {[
                ...arrow.labels
                  .flatMap((label) => wrapped(label).map((line) => ({ label, line })))
                  .entries(),
              ].map(([i, { label, line }]) => (
                <text
                  key={i}
                  className={order.some((n) => taken[n - 1]?.on === label) ? "on" : undefined}
                  x={box.x + 6}
                  y={box.y + 12.5 + i * lineHeight}
                >
                  {line}
                </text>
              ))}
              {taken.length > 1 && order.length > 0 && (
                <text className="order" x={box.x - 4} y={box.y + 12.5}>
                  {order.slice(0, 3).join()}
                  {order.length > 3 && "…"}
                </text>
              )}
            </g>
          ),
      )}
    </>
  );
}

function State(props: ShapesProps & { state: number; isPassed: boolean }): ReactNode {
  const {
    drawn,
    layout: { boxes, routes },
    activePaths,
    state,
    isPassed,
    onChoose,
    onFold,
  } = props;
  const { machine, paths, folded } = drawn;
  const [box, start, any] = ["s", "start", "any"].map((part) => boxes.get(part + state));
  const { key, kind, parent = -1, notes = [] } = machine.states[state] ?? {};
  if (!box) return null;
  const path = paths[state] ?? "";
  const texts = textsOf(machine, state);
  const leaf = !machine.states.some((each) => each.parent === state);
  const region = machine.states[parent]?.kind === "parallel";
  const current = state > 0 && activePaths.includes(path);
  const canChoose = state > 0 && onChoose !== undefined;
  const className = classesOf({
    state: true,
    current,
    leaf,
    region,
    root: state === 0,
    passed: isPassed && state > 0,
  });
  const hint = canChoose ? ["Click to go to when it was entered."] : [];
  return (
    <g className={className} data-key={key} data-path={path} aria-current={current}>
      <title>{[key, ...notes, ...hint].join("\n")}</title>
      <rect {...box} rx={kind === "history" ? 14 : 7} />
      {kind === "final" && <rect {...inset(box, 3)} rx={5} className="inner" />}
      <text className="name" x={box.x + 12} y={box.y + 18.5}>
        {texts.name}
      </text>
      <Lines lines={texts.notes} x={box.x + 12} y={box.y + headHeight + 7} />
      {canChoose && (
        <Button
          box={leaf ? box : { ...box, height: headHeight }}
          label={`When ${path} was entered`}
          run={() => onChoose(path)}
        />
      )}
      {state > 0 && (!leaf || folded.has(state)) && (
        <>
          <text className="fold" x={box.x + box.width - 18} y={box.y + 18.5}>
            {leaf ? "⊞" : "⊟"}
          </text>
          <Button
            box={{
              x: box.x + box.width - foldButtonPx - 6,
              y: box.y,
              width: foldButtonPx + 6,
              height: headHeight,
            }}
            label={`${leaf ? "Unfold" : "Fold"} ${path}`}
            run={() => onFold(path)}
          />
        </>
      )}
      {start && <circle cx={start.x + 5} cy={start.y + 5} r={5} />}
      {start && <path className="arrow" d={routes.get(`initial${state}`)?.path} />}
      {any && <rect {...any} rx={10} className="any" />}
      {any && <Lines lines={["any state"]} x={any.x + 9} y={any.y + 14} />}
    </g>
  );
}

function Button({ box, label, run }: { box: Box; label: string; run(): void }): ReactNode {
  const press = ({ key }: KeyboardEvent): void => void ((key === "Enter" || key === " ") && run());
  return (
    // biome-ignore lint/a11y/useSemanticElements: SVG has no button element.
    <rect
      {...box}
      rx={7}
      className="hit"
      role="button"
      tabIndex={0}
      aria-label={label}
      onClick={run}
      onKeyDown={press}
    />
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
