//! Walks Lua's grammar and applies the rules of the analysis. `None` means "no proof", whatever the reason.

use super::KeyRanges;
use super::calls::apply;
use super::facts::{Facts, KEYS, Place, Site, Value};
use super::lexer::Token;

/// Lua itself refuses deeper nesting.
const MAX_DEPTH: u32 = 200;

const BINARY_OPERATORS: [&str; 15] =
    ["..", "==", "~=", "and", "or", "+", "-", "*", "/", "%", "^", "<", "<=", ">", ">="];

pub struct Parser<'t, 'a> {
    rest: &'t [(Token<'a>, u32)],
    commands: KeyRanges<'t>,
    facts: &'t mut Facts<'a>,
    /// The locals in scope, innermost last.
    locals: Vec<(&'a [u8], Place<'a>)>,
    /// The function whose body this is, unless its results go to the client.
    function: Option<Site>,
    depth: u32,
}

/// An expression's value, and what an assignment to it would change if that is followed.
type Target<'a> = (Value<'a>, Option<Place<'a>>);

impl<'t, 'a> Parser<'t, 'a> {
    pub fn new(tokens: &'t [(Token<'a>, u32)], commands: KeyRanges<'t>, facts: &'t mut Facts<'a>) -> Self {
        Parser { rest: tokens, commands, facts, locals: Vec::new(), function: None, depth: 0 }
    }

    pub fn script(mut self) -> Option<()> {
        self.locals.push((b"KEYS", Place::Variable(KEYS, 0)));
        self.give_keys(KEYS)?;
        self.block()?;
        self.rest.is_empty().then_some(())
    }

    /// A library's function, from just after the keyword.
    pub fn callback(mut self) -> Option<()> {
        if let Token::Name(_) = self.peek(0) {
            self.advance();
        }
        let site = self.site();
        self.give_keys(site)?;
        self.facts.store(Place::Variable(site, 1), Value::Other)?;
        self.parameters(site)?;
        self.block_to_end()
    }

    /// Makes the table of declared keys the first variable of `site`.
    fn give_keys(&mut self, site: Site) -> Option<()> {
        self.facts.store(Place::Field(KEYS, None), Value::Key)?;
        self.facts.store(Place::Variable(site, 0), Value::Table(KEYS))
    }

    fn site(&self) -> Site {
        self.rest.len()
    }

    /// Brings names into scope, and gives their places.
    fn declare(&mut self, site: Site, names: Vec<&'a [u8]>) -> impl Iterator<Item = Option<Place<'a>>> + use<'a> {
        let places = (0..names.len()).map(move |nth| Place::Variable(site, nth));
        self.locals.extend(names.into_iter().zip(places.clone()));
        places.map(Some)
    }

    fn peek(&self, ahead: usize) -> Token<'a> {
        self.rest.get(ahead).map_or(Token::End, |&(token, _)| token)
    }

    fn advance(&mut self) -> Token<'a> {
        self.rest.split_off_first().map_or(Token::End, |&(token, _)| token)
    }

    fn at(&self, symbols: &[&str]) -> bool {
        matches!(self.peek(0), Token::Symbol(symbol) if symbols.contains(&symbol))
    }

    fn accept(&mut self, symbol: &str) -> bool {
        self.at(&[symbol]) && self.advance() != Token::End
    }

    fn expect(&mut self, symbol: &str) -> Option<()> {
        self.accept(symbol).then_some(())
    }

    fn name(&mut self) -> Option<&'a [u8]> {
        if let Token::Name(name) = self.advance() { Some(name) } else { None }
    }

    fn list<T>(&mut self, item: fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.accept(",") {
            items.push(item(self)?);
        }
        Some(items)
    }

    /// Runs `body` one level deeper, and forgets the locals that it declared.
    fn scoped<T>(&mut self, body: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        self.depth = Some(self.depth + 1).filter(|&depth| depth <= MAX_DEPTH)?;
        let outer = self.locals.len();
        let result = body(self);
        self.locals.truncate(outer);
        self.depth -= 1;
        result
    }

    fn at_block_end(&self) -> bool {
        self.rest.is_empty() || self.at(&["end", "else", "elseif", "until"])
    }

    fn statements(&mut self) -> Option<()> {
        while !self.at_block_end() {
            self.statement()?;
            self.accept(";");
        }
        Some(())
    }

    fn block(&mut self) -> Option<()> {
        self.scoped(Self::statements)
    }

    fn block_to_end(&mut self) -> Option<()> {
        self.block()?;
        self.expect("end")
    }

    fn statement(&mut self) -> Option<()> {
        let keyword = match self.peek(0) {
            Token::Symbol(keyword) if keyword != "(" => keyword,
            _ => return self.call_or_assignment(),
        };
        self.advance();
        match keyword {
            "local" => self.local(),
            "if" => self.conditional(),
            "for" => self.scoped(Self::for_loop),
            "do" => self.block_to_end(),
            "while" => {
                self.expression()?;
                self.expect("do")?;
                self.block_to_end()
            }
            "repeat" => self.scoped(|parser| {
                parser.statements()?;
                parser.expect("until")?;
                parser.expression().map(drop)
            }),
            "function" => {
                let name = self.name()?;
                let mut target = self.variable(name)?;
                while self.accept(".") {
                    let name = self.name()?;
                    target = self.field(target.0, Some(name))?;
                }
                let function = self.function()?;
                self.assign(&[target], &[function])
            }
            "return" if self.at_block_end() || self.at(&[";"]) => Some(()),
            "return" => self.results(),
            "break" => Some(()),
            _ => None,
        }
    }

    fn results(&mut self) -> Option<()> {
        let values = self.list(Self::expression)?;
        match (self.function.map(Place::Result), &values[..]) {
            (None, _) => Some(()),
            (Some(result), &[value]) if value == value.single() => self.facts.store(result, value),
            (Some(result), _) => self.facts.store(result, Value::Other).and_then(|()| self.facts.escape_all(&values)),
        }
    }

    fn call_or_assignment(&mut self) -> Option<()> {
        let targets = self.list(Self::suffixed)?;
        if !self.accept("=") {
            return Some(());
        }
        let values = self.list(Self::expression)?;
        self.assign(&targets, &values)
    }

    /// The sandbox refuses to change what the analysis knows by its name, but the proof does not count on it here.
    fn assign(&mut self, targets: &[Target<'a>], values: &[Value<'a>]) -> Option<()> {
        targets
            .iter()
            .all(|&(value, place)| place.is_some() || matches!(value, Value::Other | Value::Nil))
            .then_some(())?;
        // A field of nil is never assigned.
        let unreachable = Place::Variable(KEYS, 1);
        let places = targets.iter().map(|&(value, place)| place.or((value == Value::Nil).then_some(unreachable)));
        self.facts.assign(places, values)
    }

    fn local(&mut self) -> Option<()> {
        let site = self.site();
        if self.accept("function") {
            let name = self.name()?;
            let places = self.declare(site, vec![name]);
            let function = self.function()?;
            return self.facts.assign(places, &[function]);
        }
        let names = self.list(Self::name)?;
        let values = if self.accept("=") { self.list(Self::expression)? } else { Vec::new() };
        let places = self.declare(site, names);
        self.facts.assign(places, &values)
    }

    fn conditional(&mut self) -> Option<()> {
        loop {
            self.expression()?;
            self.expect("then")?;
            self.block()?;
            if !self.accept("elseif") {
                break;
            }
        }
        if self.accept("else") { self.block_to_end() } else { self.expect("end") }
    }

    fn for_loop(&mut self) -> Option<()> {
        let (site, names) = (self.site(), self.list(Self::name)?);
        let generic = self.accept("in");
        (generic || self.accept("=")).then_some(())?;
        let given = match self.list(Self::expression)?[..] {
            [Value::Iterator(table)] if generic => [Value::Other, self.facts.get(Place::AnyField(table))],
            [Value::Nil] => [Value::Nil; 2],
            ref values => self.facts.escape_all(values).map(|()| [Value::Other, Value::Several])?,
        };
        let places = self.declare(site, names);
        self.facts.assign(places, &given)?;
        self.expect("do")?;
        self.block_to_end()
    }

    /// Declares a function's parameters. One that takes `...` is treated as if anybody could call it.
    fn parameters(&mut self, site: Site) -> Option<()> {
        self.expect("(")?;
        let mut names = Vec::new();
        while !self.accept(")") {
            if self.accept("...") {
                // In Lua 5.1 such a function has a hidden local, `arg`.
                names.push(&b"arg"[..]);
                self.facts.escape(Value::Function(site))?;
            } else {
                names.push(self.name()?);
            }
            self.accept(",");
        }
        self.facts.parameter_counts.insert(site, names.len());
        let places = self.declare(site, names);
        if self.facts.get(Place::Callers(site)) == Value::Other {
            self.facts.assign(places.chain([Some(Place::Result(site))]), &[Value::Several])?;
        }
        Some(())
    }

    /// Parameters and body.
    fn function(&mut self) -> Option<Value<'a>> {
        let site = self.site();
        let outer = self.function.replace(site);
        self.scoped(|parser| parser.parameters(site).and_then(|()| parser.block_to_end()))?;
        self.function = outer;
        Some(Value::Function(site))
    }

    fn escaping(&mut self) -> Option<()> {
        let value = self.expression()?;
        self.facts.escape(value)
    }

    /// Precedence does not matter: the result of any operator is unknown.
    fn expression(&mut self) -> Option<Value<'a>> {
        let mut value = self.scoped(Self::operand)?;
        while self.at(&BINARY_OPERATORS) {
            self.advance();
            let operand = self.scoped(Self::operand)?;
            self.facts.escape_all(&[value, operand])?;
            value = Value::Other;
        }
        Some(value)
    }

    fn operand(&mut self) -> Option<Value<'a>> {
        if matches!(self.peek(0), Token::Name(_) | Token::Symbol("(")) {
            return self.suffixed().map(|(value, _)| value);
        }
        match self.advance() {
            Token::Text(text) => return Some(Value::Text(text)),
            Token::Symbol("...") => return Some(Value::Several),
            Token::Symbol("nil") => return Some(Value::Nil),
            Token::OpaqueText | Token::Number | Token::Symbol("true" | "false") => {}
            // The values that are tracked have no metamethods for these operators to call. But `^` binds
            // tighter, and its other operand may have one.
            Token::Symbol("#" | "not" | "-") => {
                let operand = self.scoped(Self::operand)?;
                if self.at(&["^"]) {
                    self.facts.escape(operand)?;
                }
            }
            Token::Symbol("function") => return self.function(),
            Token::Symbol("{") => return self.table(),
            _ => return None,
        }
        Some(Value::Other)
    }

    /// A constructor, from just after its opening brace.
    fn table(&mut self) -> Option<Value<'a>> {
        let site = self.site();
        while !self.accept("}") {
            let mut name = None;
            if self.accept("[") {
                self.escaping()?;
                self.expect("]")?;
                self.expect("=")?;
            } else if self.peek(1) == Token::Symbol("=") {
                name = Some(self.name()?);
                self.advance();
            }
            let value = self.expression()?;
            self.facts.assign([Some(Place::Field(site, name))].into_iter(), &[value])?;
            (self.accept(",") || self.accept(";") || self.at(&["}"])).then_some(())?;
        }
        Some(Value::Table(site))
    }

    fn variable(&self, name: &[u8]) -> Option<Target<'a>> {
        if let Some(&(_, place)) = self.locals.iter().rfind(|(local, _)| *local == name) {
            return Some((self.facts.get(place), Some(place)));
        }
        let value = match name {
            b"_G" | b"load" | b"loadstring" => return None,
            b"redis" | b"server" => Value::Api,
            b"table" => Value::TableLibrary,
            b"pairs" | b"ipairs" => Value::Iterate,
            b"unpack" => Value::Unpack,
            b"type" => Value::Inspect,
            _ => Value::Other,
        };
        Some((value, None))
    }

    /// A field of `table`, by its name if that is known.
    fn field(&mut self, table: Value<'a>, name: Option<&'a [u8]>) -> Option<Target<'a>> {
        let value = match (table, name) {
            (Value::Table(table), _) => {
                let read = if name.is_some() { Place::Field(table, name) } else { Place::AnyField(table) };
                return Some((self.facts.get(read), Some(Place::Field(table, name))));
            }
            (Value::Nil, _) => Value::Nil,
            (Value::Api, None) => return None,
            (Value::Api, Some(b"call" | b"pcall")) => Value::Call,
            (Value::TableLibrary, Some(b"insert")) => Value::Insert,
            (Value::TableLibrary, Some(b"concat" | b"getn")) => Value::Inspect,
            _ => Value::Other,
        };
        Some((value, None))
    }

    /// A name or a parenthesis, and the indexings and calls that follow it.
    fn suffixed(&mut self) -> Option<Target<'a>> {
        let mut target = if self.accept("(") {
            let inner = self.expression()?;
            self.expect(")")?;
            (inner.single(), None)
        } else {
            let name = self.name()?;
            self.variable(name)?
        };
        loop {
            let value = target.0.single();
            target = if self.accept(".") {
                let name = self.name()?;
                self.field(value, Some(name))?
            } else if self.accept("[") {
                self.escaping()?;
                self.expect("]")?;
                self.field(value, None)?
            } else if self.accept(":") {
                self.facts.escape(value)?;
                self.name()?;
                (self.call(Value::Other)?, None)
            } else if matches!(self.peek(0), Token::Symbol("(" | "{") | Token::Text(_) | Token::OpaqueText) {
                (self.call(value)?, None)
            } else {
                return Some(target);
            };
        }
    }

    /// The arguments of a call to `callee`, and what it returns.
    fn call(&mut self, callee: Value<'a>) -> Option<Value<'a>> {
        let mut arguments = Vec::new();
        if !self.accept("(") {
            arguments.push(self.scoped(Self::operand)?);
        } else if !self.accept(")") {
            arguments = self.list(Self::expression)?;
            self.expect(")")?;
        }
        let leading = arguments.len().saturating_sub(1);
        arguments[..leading].iter_mut().for_each(|argument| *argument = argument.single());
        apply(self.facts, self.commands, callee, &arguments)
    }
}
