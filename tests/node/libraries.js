// Uses one Node.js library against the server, as an application would: node libraries.js LIBRARY PORT

import assert from "node:assert/strict";
import { once } from "node:events";

import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";
import { RedisStore } from "connect-redis";
import express from "express";
import session from "express-session";
import Redis from "ioredis";
import { createClient } from "redis";

const host = "127.0.0.1";
const port = Number(process.argv[3]);

async function ioredis() {
  const redis = new Redis({ host, port, db: 2, connectionName: "app" });
  await once(redis, "ready");

  const bytes = Buffer.from([0, 255, 13, 10]);
  await redis.setex("bytes", 100, bytes);
  assert.deepEqual(await redis.getexBuffer("bytes", "PERSIST"), bytes);

  const piped = await redis.pipeline().hset("user", { name: "ann" }).hgetall("user").incr("user").exec();
  assert.deepEqual(piped[1], [null, { name: "ann" }]);
  assert.match(piped[2][0].message, /^WRONGTYPE/);
  assert.deepEqual(await redis.multi().incr("a").incrby("b", 2).exec(), [[null, 1], [null, 2]]);

  redis.defineCommand("hit", {
    numberOfKeys: 1,
    lua: "local n = redis.call('INCR', KEYS[1]) redis.call('PEXPIRE', KEYS[1], ARGV[1], 'NX') return n",
  });
  assert.deepEqual([await redis.hit("rate", 60000), await redis.hit("rate", 60000)], [1, 2]);

  const keys = (await redis.scanStream({ count: 2 }).toArray()).flat();
  assert.deepEqual(keys.sort(), ["a", "b", "bytes", "rate", "user"]);

  const other = redis.duplicate();
  const popped = other.blpop("jobs", 0);
  await redis.rpush("jobs", "first");
  assert.deepEqual(await popped, ["jobs", "first"]);

  await other.subscribe("news");
  const message = once(other, "message");
  await redis.publish("news", "hello");
  assert.deepEqual(await message, ["news", "hello"]);
  await Promise.all([redis.quit(), other.quit()]);
}

async function expressSession() {
  const client = await createClient({ socket: { host, port } }).connect();
  const store = new RedisStore({ client });
  const app = express()
    .use(session({ store, secret: "test", resave: false, saveUninitialized: false, cookie: { maxAge: 600_000 } }))
    .get("/visit", (request, response) => response.json((request.session.visits = (request.session.visits ?? 0) + 1)))
    .get("/peek", (request, response) => response.json(request.session.visits ?? 0))
    .get("/logout", (request, response) => request.session.destroy(() => response.json("bye")));
  const site = app.listen(0, host);
  await once(site, "listening");

  let cookie = "";
  async function get(path) {
    const response = await fetch(`http://${host}:${site.address().port}${path}`, { headers: { cookie } });
    cookie = response.headers.get("set-cookie")?.split(";")[0] ?? cookie;
    return response.json();
  }

  assert.deepEqual([await get("/visit"), await get("/visit")], [1, 2]);
  assert.equal(await store.length(), 1);
  const [key] = await client.keys("sess:*");
  await client.expire(key, 100);
  assert.equal(await get("/peek"), 2);
  assert.ok((await client.ttl(key)) > 100, "a request renews the session");
  await client.pExpireAt(key, 1);
  assert.equal(await get("/visit"), 1, "an expired session starts again");
  await get("/logout");
  assert.equal(await client.dbSize(), 0);

  site.close();
  await client.close();
}

async function bullmq() {
  const options = { connection: { host, port } };
  const [queue, events, flows] = [new Queue("work", options), new QueueEvents("work", options), new FlowProducer(options)];
  const runs = {};
  const tasks = {
    double: (job) => job.data * 2,
    flaky: (job) => (job.attemptsMade < 2 ? assert.fail("not yet") : "at last"),
    broken: () => assert.fail("never"),
    sum: async (job) => Object.values(await job.getChildrenValues()).reduce((a, b) => a + b),
  };
  const run = async (job) => {
    runs[job.name] = (runs[job.name] ?? 0) + 1;
    return tasks[job.name](job);
  };
  await events.waitUntilReady();
  const workers = [1, 2].map(() => new Worker("work", run, { ...options, concurrency: 4 }));
  const result = async (job) => (await job).waitUntilFinished(events);

  const numbers = [...Array(50).keys()];
  const jobs = await queue.addBulk(numbers.map((data) => ({ name: "double", data: data + 1, opts: { priority: data % 3 } })));
  assert.deepEqual(await Promise.all(jobs.map(result)), numbers.map((n) => 2 * n + 2));
  assert.equal(await result(queue.add("double", 4, { delay: 50 })), 8);
  assert.equal(await result(queue.add("flaky", {}, { attempts: 5, backoff: 10 })), "at last");
  await assert.rejects(result(queue.add("broken", {}, { attempts: 2 })), /never/);
  const children = [1, 2].map((data) => ({ name: "double", data, queueName: "work" }));
  assert.equal(await result((await flows.add({ name: "sum", queueName: "work", children })).job), 6);

  assert.deepEqual(runs, { double: 53, flaky: 3, broken: 2, sum: 1 });
  assert.deepEqual(await queue.getJobCounts("completed", "failed", "active"), { completed: 55, failed: 1, active: 0 });
  await Promise.all([...workers, queue, events, flows].map((each) => each.close()));
}

await { bullmq, ioredis, "express-session": expressSession }[process.argv[2]]();
console.log("ok");
