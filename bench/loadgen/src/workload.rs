//! What to send: request templates, and the key numbers to fill into them.

const DIGITS: usize = 12;
const ZIPF_EXPONENT: f64 = 0.99;

/// One or more commands as bytes, with the places where a key number goes.
struct Template {
    bytes: Vec<u8>,
    /// Where each number starts, and whether it is a new one.
    slots: Vec<(usize, bool)>,
    commands: usize,
}

impl Template {
    fn parse(text: &str, value: &str) -> Self {
        let mut template = Self { bytes: Vec::new(), slots: Vec::new(), commands: 0 };
        for command in text.split(';') {
            template.commands += 1;
            template.bytes.extend(format!("*{}\r\n", command.split_whitespace().count()).bytes());
            for word in command.split_whitespace() {
                let text = match word.strip_suffix(['#', '@']) {
                    Some(prefix) => format!("{prefix}{:0DIGITS$}", 0),
                    None => if word == "VALUE" { value } else { word }.to_owned(),
                };
                template.bytes.extend(format!("${}\r\n{text}\r\n", text.len()).bytes());
                if word.ends_with(['#', '@']) {
                    template.slots.push((template.bytes.len() - 2 - DIGITS, word.ends_with('#')));
                }
            }
        }
        template
    }
}

pub enum Order {
    Uniform,
    Sequential,
    Zipf,
}

pub struct Workload {
    templates: Vec<Template>,
    order: Order,
    keys: u64,
    state: u64,
    /// Requests written so far.
    pub issued: u64,
}

impl Workload {
    pub fn new(requests: &[String], value_bytes: usize, order: Order, keys: u64, seed: u64) -> Self {
        let value = "v".repeat(value_bytes);
        let templates = requests.iter().map(|text| Template::parse(text, &value)).collect();
        Self { templates, order, keys, state: 0x9e37_79b9_7f4a_7c15_u64.wrapping_mul(2 * seed + 1), issued: 0 }
    }

    /// Appends one request and returns how many replies it will get.
    pub fn write_request(&mut self, out: &mut Vec<u8>) -> usize {
        let choice = self.below(self.templates.len() as u64) as usize;
        let (base, mut key) = (out.len(), 0);
        out.extend_from_slice(&self.templates[choice].bytes);
        for slot in 0..self.templates[choice].slots.len() {
            let (at, fresh) = self.templates[choice].slots[slot];
            if fresh {
                key = self.next_key();
            }
            let mut rest = key;
            for digit in out[base + at..][..DIGITS].iter_mut().rev() {
                *digit = b'0' + (rest % 10) as u8;
                rest /= 10;
            }
        }
        self.issued += 1;
        self.templates[choice].commands
    }

    fn next_key(&mut self) -> u64 {
        match self.order {
            Order::Uniform => self.below(self.keys),
            Order::Sequential => self.issued % self.keys,
            Order::Zipf => {
                // The inverse of the continuous distribution, which is close enough and needs no table.
                let (power, share) = (1.0 - ZIPF_EXPONENT, self.below(1 << 53) as f64 / (1u64 << 53) as f64);
                (((self.keys as f64).powf(power) - 1.0) * share + 1.0).powf(1.0 / power) as u64
            }
        }
    }

    fn below(&mut self, limit: u64) -> u64 {
        self.state ^= self.state << 13;
        self.state ^= self.state >> 7;
        self.state ^= self.state << 17;
        ((u128::from(self.state) * u128::from(limit)) >> 64) as u64
    }
}
