// The list of a session's steps, beside its chart, and the moves from one step to another.
import { Fragment, type ReactNode, useEffect, useRef } from "react";
import type { TakenTransition } from "../../../../store/session/entries.ts";
import type { StepsView, StepView } from "../../views/steps.ts";
import { ExcerptText } from "../parts/excerpt.tsx";
import { clockText } from "../parts/format.ts";
import { useKeys } from "../parts/keys.ts";
import { Scrollable } from "../parts/scrollable.tsx";
import { goToTime, hrefOf, type PageRoute, routeNow } from "../route.ts";
import { isAtOrIn } from "./fold.ts";

/** Steps that were committed together share a time, and are shown together. */
export function shownTime(steps: StepView[], at = Infinity): number | undefined {
  return steps.findLast(({ time, hasMoved }) => time <= at && (time === at || hasMoved))?.time;
}

/** Returns the times at which a state was entered. `machine` is the id of a nested machine. */
export function timesEntered(
  steps: StepView[],
  path: string,
  machine: string | undefined,
): number[] {
  const isIn = (step?: StepView): boolean =>
    machine === undefined && !!step?.state.split(" + ").some((leaf) => isAtOrIn(leaf, path));
  const enters = ({ from, to = [], machine: own }: TakenTransition): boolean =>
    own === machine &&
    to.some((target) => target === path || (isAtOrIn(target, path) && !isAtOrIn(from, path)));
  // A state that a step both enters by default and leaves again is named only by the transition out of it.
  const passes = ({ from, machine: own }: TakenTransition): boolean =>
    machine === undefined && own === undefined && isAtOrIn(from, path);
  return steps
    .filter(
      (step, nth) =>
        step.taken.some(enters) ||
        (!isIn(steps[nth - 1]) && (isIn(step) || step.taken.some(passes))),
    )
    .map(({ time }) => time);
}

export function Steps({
  view,
  session,
  route,
}: {
  view: StepsView;
  session: string;
  route: PageRoute;
}): ReactNode {
  const { steps, earlier, later } = view;
  const shown = shownTime(steps, route.at);
  const moves = steps.filter(({ hasMoved }) => hasMoved);
  const previous = (): void => {
    const { at } = routeNow();
    const step = moves.findLast(
      ({ time }) => time < (at === undefined ? Infinity : (shownTime(steps, at) ?? at)),
    );
    if (step) goToTime(step.time);
  };
  const next = (): void =>
    goToTime(moves.find(({ time }) => time > (routeNow().at ?? Infinity))?.time);
  useKeys({ ",": previous, ".": next });
  const list = useRef<HTMLElement>(null);
  useEffect(() => {
    const current = shown && list.current?.querySelector<HTMLElement>('[aria-current="true"]');
    if (current) list.current?.scrollTo({ top: current.offsetTop - list.current.clientHeight / 3 });
  }, [shown]);
  return (
    <>
      <header>
        <h3>Steps</h3>
        <button
          type="button"
          aria-label="Previous transition"
          title="Previous transition. Key: ,"
          onClick={previous}
        >
          ◀
        </button>
        <button
          type="button"
          aria-label="Next transition"
          title="Next transition. Key: ."
          onClick={next}
        >
          ▶
        </button>
      </header>
      <Scrollable ref={list} className="steps" label="Steps">
        {earlier > 0 && <p className="quiet">Go back to see the {earlier} steps before these.</p>}
        {steps.map((step) => (
          <Step key={step.seq} {...{ step, session, route }} isShown={step.time === shown} />
        ))}
        {later > 0 && <p className="quiet">Go on to see the {later} steps after these.</p>}
      </Scrollable>
    </>
  );
}

interface StepProps {
  step: StepView;
  session: string;
  route: PageRoute;
  isShown: boolean;
}

function Step({
  step: { time, cause, taken, changes, notes },
  session,
  route,
  isShown,
}: StepProps): ReactNode {
  const isLater = time > (route.at ?? Infinity);
  return (
    <article
      className={`step${cause.failed ? " failed" : ""}${isLater ? " later" : ""}`}
      aria-current={isShown}
    >
      <a href={hrefOf({ ...route, at: time })}>
        <strong>{cause.title}</strong>
        <time>{clockText(time)}</time>
      </a>
      {cause.text && cause.text !== "null" && (
        <ExcerptText excerpt={cause} session={session} className="cause" />
      )}
      {taken.length > 0 && (
        <ol className={taken.length > 1 ? "" : "single"}>
          {[...taken.entries()].map(([nth, { from, to, on, raised, actor }]) => (
            <li key={nth}>
              {actor && <span className="quiet">in {actor.join(" › ")}: </span>}
              <StateName path={from || "any state"} />
              {to ? " → " : " stays"}
              {to?.map((path, i) => (
                <Fragment key={path}>
                  {i > 0 && " + "}
                  <StateName path={path} />
                </Fragment>
              ))}{" "}
              <span className="on">
                {raised && "raised "}
                {on}
              </span>
            </li>
          ))}
        </ol>
      )}
      {changes.map(({ path, before, after }) => (
        <div key={path} className="change">
          {path}: {before !== undefined && <del>{before}</del>}{" "}
          {after === undefined ? "removed" : <ins>{after}</ins>}
        </div>
      ))}
      {notes.map((note) => (
        <p key={note} className="quiet">
          {note}
        </p>
      ))}
    </article>
  );
}

/** Shows a state's own key plainly, and the path to it faintly. */
function StateName({ path }: { path: string }): ReactNode {
  const cut = path.lastIndexOf(".") + 1;
  return (
    <span className="path">
      <span className="quiet">{path.slice(0, cut)}</span>
      {path.slice(cut)}
    </span>
  );
}
