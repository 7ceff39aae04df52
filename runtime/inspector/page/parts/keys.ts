import { useEffect } from "react";

/** Binds single keys. They are ignored while text is being typed or a dialog is open. */
export function useKeys(bindings: Record<string, () => void>): void {
  useEffect(() => {
    const press = ({ key, target, ctrlKey, metaKey, altKey }: KeyboardEvent): void => {
      const busy = (target as Element).closest?.("textarea, input:not([type=range]), dialog");
      if (!busy && !ctrlKey && !metaKey && !altKey && Object.hasOwn(bindings, key))
        bindings[key]?.();
    };
    addEventListener("keydown", press);
    return () => removeEventListener("keydown", press);
  });
}
