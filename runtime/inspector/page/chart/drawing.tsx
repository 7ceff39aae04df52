// The window onto one machine. `Drawing` folds its states, chooses the layout that suits the window's
// shape, and keeps the active states in sight. `Shapes` draws the result.
import {
  type KeyboardEvent,
  type ReactNode,
  useLayoutEffect,
  useMemo,
  useRef,
  useState,
} from "react";
import { arrowsOf, type MachineOutline } from "../../../../store/chart/outline.ts";
import type { TakenTransition } from "../../../../store/session/entries.ts";
import { Arrowhead } from "../parts/arrowhead.tsx";
import { Empty } from "../parts/empty.tsx";
import { type Box, type Layout, useLayouts } from "../parts/layout.ts";
import { Scrollable } from "../parts/scrollable.tsx";
import { fold, isAtOrIn, pathsOf } from "./fold.ts";
import { graphsOf } from "./graph.ts";
import { Shapes } from "./shapes.tsx";
import { fitScale, type Size, useSize, useViewport } from "./viewport.ts";

interface DrawingProps {
  machine: MachineOutline;
  active: number[];
  /** The transitions of the step that is shown, and those of its turn before it. */
  taken: TakenTransition[];
  trail: TakenTransition[];
  /** Called with a state's path when it is clicked. */
  onChoose?(path: string): void;
}

const maxStates = 500;
/** A machine with more states than this begins without its notes, which would crowd out the names. */
const fewStates = 16;
/** A machine with more states than this begins with its inactive ones folded. */
const manyStates = 40;
/** Text is hard to read below this scale, so a larger chart begins on its active states. */
const legibleScale = 0.55;
const panPx = 80;

export function Drawing(props: DrawingProps): ReactNode {
  if (props.machine.states.length <= maxStates) return <Drawn {...props} />;
  return <Empty title={`A machine of more than ${maxStates} states is not drawn.`} />;
}

function Drawn({ machine: whole, active, taken, trail, onChoose }: DrawingProps): ReactNode {
  const [foldsInactive, setFoldsInactive] = useState(whole.states.length > manyStates);
  const [chosenFolds, setChosenFolds] = useState(new Map<string, boolean>());
  const [hasNotes, setHasNotes] = useState(whole.states.length <= fewStates);
  const [follows, setFollows] = useState(true);
  const allPaths = pathsOf(whole);
  const activePaths = active.map((state) => allPaths[state] ?? "");
  const inPlay = [...activePaths, ...taken.flatMap(({ from, to = [] }) => [from, ...to])];
  const isFolded = (path: string): boolean =>
    chosenFolds.get(path) ??
    (foldsInactive && !inPlay.some((each) => each !== path && isAtOrIn(each, path)));
  const foldedPaths = JSON.stringify(allPaths.filter(isFolded));
  const drawn = useMemo(() => {
    const paths = new Set<string>(JSON.parse(foldedPaths));
    const states = hasNotes ? whole.states : whole.states.map((state) => ({ ...state, notes: [] }));
    const folded = fold({ ...whole, states }, (path) => paths.has(path));
    return { ...folded, arrows: arrowsOf(folded.machine) };
  }, [whole, foldedPaths, hasNotes]);

  const [frame, svg, content] = [
    useRef<HTMLElement>(null),
    useRef<SVGSVGElement>(null),
    useRef<SVGGElement>(null),
  ];
  const size = useSize(frame);
  const viewport = useViewport(svg, content);
  const room = size && roughRoom(size);
  const aspect = room && room.width / room.height;
  const { layouts, current, error } = useLayouts(
    useMemo(() => (aspect ? graphsOf(drawn, drawn.arrows, aspect) : []), [drawn, aspect]),
    room,
  );
  const layout = current && size && layouts ? bestFit(layouts, size) : undefined;
  const everything = layout && { x: 0, y: 0, width: layout.width, height: layout.height };
  const fit = (): void =>
    size && everything && viewport.centre(everything, everything, fitScale(everything, size));

  const leaves = activePaths.filter(
    (path) => !activePaths.some((each) => each !== path && (!path || isAtOrIn(each, path))),
  );
  const focus = union(
    leaves.flatMap((path) => layout?.boxes.get(`s${drawn.drawnAs.get(path)}`) ?? []),
  );
  const shown = useRef<{ layout?: Layout; place?: string }>({});
  useLayoutEffect(() => {
    if (!size || !everything) return;
    const place = JSON.stringify([focus, follows]);
    const before = shown.current;
    shown.current = { layout, place };
    if (before.layout !== layout) {
      if (!focus || fitScale(everything, size) >= legibleScale) fit();
      else viewport.centre(focus, everything, 0.8);
    } else if (follows && focus && before.place !== place && !viewport.shows(focus))
      viewport.centre(focus, everything);
  });

  const keys: Partial<Record<string, () => void>> = {
    "+": () => viewport.zoomBy(1.25),
    "-": () => viewport.zoomBy(0.8),
    "0": fit,
    ArrowLeft: () => viewport.panBy(panPx, 0),
    ArrowRight: () => viewport.panBy(-panPx, 0),
    ArrowUp: () => viewport.panBy(0, panPx),
    ArrowDown: () => viewport.panBy(0, -panPx),
  };
  const press = ({ key, ctrlKey, metaKey }: KeyboardEvent): void => {
    if (!ctrlKey && !metaKey) keys[key]?.();
  };
  const toggleFolds = (): void => {
    setChosenFolds(new Map());
    setFoldsInactive(!foldsInactive);
  };
  const toggleFold = (path: string): void =>
    setChosenFolds(new Map(chosenFolds).set(path, !isFolded(path)));
  return (
    <>
      <Scrollable ref={frame} className="drawing" label="Statechart" onKeyDown={press}>
        <svg ref={svg} aria-label={whole.id} aria-busy={!layout}>
          <Arrowhead />
          <g ref={content}>
            {layout && (
              <Shapes
                {...{ drawn, layout, activePaths, taken, trail, onChoose }}
                onFold={toggleFold}
              />
            )}
          </g>
        </svg>
        {aspect && current && error && <Empty title={`It could not be laid out: ${error}`} />}
      </Scrollable>
      <div className="buttons drawing-tools">
        <button type="button" aria-label="Zoom out" title="Key: -" onClick={keys["-"]}>
          −
        </button>
        <button type="button" aria-label="Zoom in" title="Key: +" onClick={keys["+"]}>
          +
        </button>
        <button type="button" title="Key: 0" aria-disabled={!layout} onClick={fit}>
          Fit all
        </button>
        <button type="button" aria-pressed={follows} onClick={() => setFollows(!follows)}>
          Follow active
        </button>
        <button type="button" aria-pressed={foldsInactive} onClick={toggleFolds}>
          Fold inactive
        </button>
        <button
          type="button"
          aria-pressed={hasNotes}
          title="Each state's actors, actions and tags"
          onClick={() => setHasNotes(!hasNotes)}
        >
          Details
        </button>
      </div>
    </>
  );
}

/** How large a drawing can be and still be read. It is rounded, so that a small resize makes no new layout. */
function roughRoom({ width, height }: Size): Size {
  const rough = (px: number): number => (Math.max(Math.round(px / 150), 1) * 150) / legibleScale;
  return { width: rough(width), height: rough(height) };
}

/** A later layout is harder to follow than an earlier one, so it must be clearly larger to be chosen. */
function bestFit(layouts: Layout[], size: Size): Layout {
  const score = (layout: Layout): number => Math.min(fitScale(layout, size), 0.9);
  return layouts.reduce((best, each) => (score(each) > 1.12 * score(best) ? each : best));
}

function union(boxes: Box[]): Box | undefined {
  if (boxes.length === 0) return undefined;
  const [x, y] = [Math.min(...boxes.map((box) => box.x)), Math.min(...boxes.map((box) => box.y))];
  const width = Math.max(...boxes.map((box) => box.x + box.width)) - x;
  return { x, y, width, height: Math.max(...boxes.map((box) => box.y + box.height)) - y };
}
