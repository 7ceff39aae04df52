import { type ReactNode, useState } from "react";
import type { Excerpt } from "../../../render/excerpt.ts";
import { act } from "../link.ts";
import { ActionButton } from "./buttons.tsx";
import { Markdown } from "./markdown.tsx";

interface ExcerptProps {
  excerpt: Excerpt;
  session: string;
  className?: string;
  /** A `reply` is rendered as Markdown, and `thinking` is that part of a model's reply. */
  as?: "reply" | "thinking";
}

/** A text of a session's. If it was cut short, a button fetches the rest. */
export function ExcerptText({
  excerpt: { text, cut },
  session,
  className = "",
  as,
}: ExcerptProps): ReactNode {
  const [whole, setWhole] = useState<string>();
  const read = { do: "read", session, seq: cut ?? 0, thinking: as === "thinking" } as const;
  const toggle = async (): Promise<void> => setWhole(whole ? undefined : await act(read));
  return (
    <div className={`text ${className}`}>
      {as === "reply" ? <Markdown text={whole ?? text} /> : (whole ?? text)}
      {cut === 0 && <span className="quiet">… the rest is shown once the reply has ended</span>}
      {!!cut && (
        <ActionButton className="inline" run={toggle}>
          {whole ? "Show less" : "… show all"}
        </ActionButton>
      )}
    </div>
  );
}
