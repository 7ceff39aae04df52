import type { ComponentProps, ReactNode } from "react";

export function Scrollable({
  label,
  ...rest
}: ComponentProps<"section"> & { label: string }): ReactNode {
  // biome-ignore lint/a11y/noNoninteractiveTabindex: the keyboard can scroll only what it can reach.
  return <section tabIndex={0} aria-label={label} {...rest} />;
}
