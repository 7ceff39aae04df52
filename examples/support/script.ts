// Stands in for the model, so that the example runs with no key.
import type { Script } from "logos-harness";

type Order = { id: string; item: string; cents: number; card: string };

const script: Script = ({ prompt, tools, results: [last] }) => {
  const call = (name: string, args = {}) => ({ calls: [{ name, args }] });
  const order = /\b[A-Z]\d+\b/.exec(prompt)?.[0];
  const wantsRefund = order !== undefined && /refund/i.test(prompt);
  const isBilling = tools.includes("refund");

  if (last?.failed) return `Sorry: ${last.text}`;
  if (last?.name === "refund") return `I have refunded ${/(\d+)\}$/.exec(last.text)?.[1]} cents.`;
  if (last?.name === "list_orders") {
    const orders: Order[] = JSON.parse(last.text);
    const cents = orders.find(({ id }) => id === order)?.cents ?? 1;
    if (wantsRefund) return call("refund", { order, cents });
    return (
      orders.map(({ id, item, card }) => `${id}: a ${item}, paid by ${card}.`).join("\n") ||
      "You have no orders."
    );
  }
  if (isBilling) return wantsRefund ? call("list_orders") : call("transfer_to_support");
  if (!wantsRefund) return call("list_orders");
  return last ? call("transfer_to_billing") : call("report_damage", { order });
};

export default script;
