/** Whether to run the soaks and the slowest cases too, as `npm run test:long` does. */
export const long = process.env.LOGOS_LONG === "1";
