//! Closed-loop RESP load on loopback, from one thread that is cheaper than the server under test.

mod workload;

use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};
use workload::{Order, Workload};

const USAGE: &str = "\
usage: loadgen PORT CONNECTIONS PIPELINE MILLISECONDS MOST_REQUESTS KEYS VALUE_BYTES SEED ORDER REQUEST...

ORDER is uniform, sequential or zipf. Each REQUEST is equally likely, and is one command or several joined by `;`.
In it, VALUE stands for the value, a word's final `#` for a 12-digit key number, and a final `@` for that number again.
Prints one JSON line. Latencies are those of whole pipelines.";

const SEND: u64 = 1 << 32;
const POLL_FIRST: u16 = 1;
const MSG_WAITALL: i32 = 0x100;
/// Stands for a completed receive on a connection that has sent nothing yet.
const OPENED: i32 = i32::MAX;

#[derive(Clone, Copy, Default)]
struct Tally {
    errors: u64,
    misses: u64,
}

/// The end of the reply at `at`, or None while it is incomplete.
fn skip_reply(bytes: &[u8], at: usize, tally: &mut Tally) -> Option<usize> {
    let cr = at + bytes.get(at..)?.iter().position(|&byte| byte == b'\r')?;
    let number = || bytes[at + 1..cr].iter().fold(0, |n, digit| n * 10 + usize::from(digit - b'0'));
    let mut end = cr + 2;
    match bytes[at] {
        b'$' | b'*' if bytes[at + 1] == b'-' => tally.misses += 1,
        b'$' => end += number() + 2,
        b'*' => end = (0..number()).try_fold(end, |next, _| skip_reply(bytes, next, tally))?,
        b'+' | b':' => {}
        _ => {
            if tally.errors == 0 {
                eprintln!("{}", String::from_utf8_lossy(&bytes[at..cr]));
            }
            tally.errors += 1;
        }
    }
    (end <= bytes.len()).then_some(end)
}

struct Connection {
    socket: TcpStream,
    input: Vec<u8>,
    filled: usize,
    output: Vec<u8>,
    replies_due: usize,
    sent_at: Instant,
}

impl Connection {
    fn open(port: u16, input_bytes: usize) -> Self {
        let socket = TcpStream::connect(("127.0.0.1", port)).expect("connect");
        socket.set_nodelay(true).unwrap();
        let input = vec![0; input_bytes];
        Self { socket, input, filled: 0, output: Vec::new(), replies_due: 0, sent_at: Instant::now() }
    }

    fn take_replies(&mut self, received: usize, total: &mut Tally) {
        self.filled += received;
        let (mut at, mut tally) = (0, *total);
        while let Some(end) = skip_reply(&self.input[..self.filled], at, &mut tally) {
            (at, *total) = (end, tally);
            self.replies_due -= 1;
        }
        if at > 0 {
            self.input.copy_within(at..self.filled, 0);
            self.filled -= at;
        } else if self.filled == self.input.len() {
            self.input.resize(2 * self.filled, 0);
        }
    }

    fn send(&self, ring: &mut IoUring, id: u64) {
        let send = opcode::Send::new(Fd(self.socket.as_raw_fd()), self.output.as_ptr(), self.output.len() as u32);
        let entry = send.flags(MSG_WAITALL).build().flags(squeue::Flags::SKIP_SUCCESS).user_data(id | SEND);
        // SAFETY: `output` stays untouched until every reply to it has arrived.
        unsafe { ring.submission().push(&entry).expect("at most 2,048 connections") };
    }

    fn receive(&mut self, ring: &mut IoUring, id: u64) {
        let room = &mut self.input[self.filled..];
        let receive = opcode::Recv::new(Fd(self.socket.as_raw_fd()), room.as_mut_ptr(), room.len() as u32);
        let entry = receive.ioprio(POLL_FIRST).build().user_data(id);
        // SAFETY: `input` is read or resized only after this receive completes.
        unsafe { ring.submission().push(&entry).expect("at most 2,048 connections") };
    }
}

fn main() {
    let args: Vec<String> = std::env::args().skip(1).collect();
    assert!(args.len() > 9, "{USAGE}");
    let [port, connections, pipeline, millis, most_requests, keys, value_bytes, seed] =
        std::array::from_fn(|at| args[at].parse::<u64>().expect(USAGE));
    let order = match args[8].as_str() {
        "uniform" => Order::Uniform,
        "sequential" => Order::Sequential,
        "zipf" => Order::Zipf,
        _ => panic!("{USAGE}"),
    };
    let mut workload = Workload::new(&args[9..], value_bytes as usize, order, keys, seed);
    let input_bytes = 4096 + pipeline * 8 * (value_bytes + 32);
    let mut all: Vec<_> = (0..connections).map(|_| Connection::open(port as u16, input_bytes as usize)).collect();
    let mut ring: IoUring = IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(4096).unwrap();

    let start = Instant::now();
    let stop = start + Duration::from_millis(millis);
    let (mut total, mut micros, mut open) = (Tally::default(), Vec::new(), connections);
    let mut events: Vec<(u64, i32)> = (0..connections).map(|id| (id, OPENED)).collect();
    while open > 0 {
        let now = Instant::now();
        for (id, result) in events.drain(..) {
            assert!(result > 0, "the server closed a connection ({result})");
            if id & SEND != 0 {
                continue;
            }
            let connection = &mut all[id as usize];
            if result != OPENED {
                connection.take_replies(result as usize, &mut total);
                if connection.replies_due == 0 {
                    micros.push((now - connection.sent_at).as_micros() as u32);
                }
            }
            if connection.replies_due == 0 {
                let count = pipeline.min(most_requests - workload.issued);
                if count == 0 || now >= stop {
                    open -= 1;
                    continue;
                }
                connection.output.clear();
                connection.replies_due = (0..count).map(|_| workload.write_request(&mut connection.output)).sum();
                connection.sent_at = now;
                connection.send(&mut ring, id);
            }
            connection.receive(&mut ring, id);
        }
        if open > 0 {
            let patience = Timespec::new().sec(30);
            ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&patience)).expect("no reply in 30 s");
            events.extend(ring.completion().map(|event| (event.user_data(), event.result())));
        }
    }

    let (requests, Tally { errors, misses }) = (workload.issued, total);
    let rate = requests as f64 / start.elapsed().as_secs_f64();
    micros.sort_unstable();
    let [p99, p999, max] = [0.99, 0.999, 1.0].map(|share| micros[((micros.len() - 1) as f64 * share) as usize]);
    print!(r#"{{"requests":{requests},"per_second":{rate:.0},"errors":{errors},"misses":{misses},"#);
    println!(r#""p99_us":{p99},"p999_us":{p999},"max_us":{max}}}"#);
}
