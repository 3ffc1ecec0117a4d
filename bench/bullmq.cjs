// Adds and completes empty BullMQ jobs for a time, and prints how many: node bullmq.cjs PORT SECONDS

const { Queue, Worker } = require("bullmq");

const options = { connection: { host: "127.0.0.1", port: Number(process.argv[2]) } };
const BATCH = 200;

async function main() {
  const queue = new Queue("bench", { ...options, defaultJobOptions: { removeOnComplete: 1000 } });
  const worker = new Worker("bench", async () => {}, { ...options, concurrency: 50 });
  let [added, completed, onDrained] = [0, 0, () => {}];
  worker.on("completed", () => ++completed === added && onDrained());
  const jobs = Array.from({ length: BATCH }, (_, number) => ({ name: "job", data: { number } }));

  async function runFor(seconds) {
    const [start, before] = [performance.now(), completed];
    while (performance.now() - start < seconds * 1000) {
      added += BATCH;
      await Promise.all([new Promise((resolve) => (onDrained = resolve)), queue.addBulk(jobs)]);
    }
    return ((completed - before) / (performance.now() - start)) * 1000;
  }

  await runFor(1); // Node compiles its hot code meanwhile.
  const perSecond = await runFor(Number(process.argv[3]));
  console.log(JSON.stringify({ requests: completed, per_second: perSecond }));
  await Promise.all([worker.close(), queue.close()]);
}

main();
