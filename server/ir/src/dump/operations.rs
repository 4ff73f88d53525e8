//! Each operation as text, without the register that it sets.

use super::Printer;
use crate::code::{BinOp, Callee, Extent, LockMode, Op, Operand, Order, Rvalue};
use crate::types::Scalar;

fn symbol(operator: BinOp) -> &'static str {
    match operator {
        BinOp::Add => "+",
        BinOp::Sub => "-",
        BinOp::Mul => "*",
        BinOp::Div => "/",
        BinOp::Rem => "%",
        BinOp::Shl => "<<",
        BinOp::Shr => ">>",
        BinOp::And => "&",
        BinOp::Or => "|",
        BinOp::Xor => "^",
        BinOp::Eq => "==",
        BinOp::Ne => "!=",
        BinOp::Lt => "<",
        BinOp::Le => "<=",
        BinOp::Gt => ">",
        BinOp::Ge => ">=",
    }
}

fn scalar(scalar: Scalar) -> String {
    match scalar {
        Scalar::Int { bits, signed } => format!("{}{bits}", if signed { 'i' } else { 'u' }),
        Scalar::Float(_) => "float".to_owned(),
        Scalar::Untracked => "untracked".to_owned(),
    }
}

fn atomically(order: Option<Order>) -> String {
    order.map(|order| format!(" ({order:?})")).unwrap_or_default()
}

impl Printer<'_> {
    fn extent(self, extent: Extent) -> String {
        match extent {
            Extent::Typed => String::new(),
            Extent::Bytes(size) => format!(" ({} bytes)", self.operand(size)),
            Extent::Rest => " (to its end)".to_owned(),
            Extent::Text(size) => format!(" (at most {} bytes)", self.operand(size)),
            Extent::Object => " (as an object)".to_owned(),
        }
    }

    fn value(self, value: &Rvalue) -> String {
        match *value {
            Rvalue::Use(source) => self.operand(source),
            Rvalue::Retype(source, ty) => format!("({ty} *){}", self.operand(source)),
            Rvalue::Cast { value, to, .. } => format!("({}){}", scalar(to), self.operand(value)),
            Rvalue::Binary(operator, _, a, b) => {
                format!("{} {} {}", self.operand(a), symbol(operator), self.operand(b))
            }
            Rvalue::Distance(a, b) => format!("distance {}", self.operands([a, b])),
            Rvalue::Address(ref place) => format!("&{}", self.place(place)),
            Rvalue::Outside => "a pointer from outside".to_owned(),
            Rvalue::Input { least, most } => format!("input {least}..{most}"),
            Rvalue::Outcome { usual, least, most } => format!("usually {}, or {least}..{most}", self.operand(usual)),
            Rvalue::Compute(what, ref operands) => format!("{what:?}({})", self.operands(**operands)),
        }
    }

    pub(super) fn operation(self, op: &Op) -> String {
        let simple = |verb: &str, operands: &[Operand]| format!("{verb} {}", self.operands(operands.iter().copied()));
        match *op {
            Op::Assign(_, ref value) => self.value(value),
            Op::Load { ref place, order, .. } => format!("load {}{}", self.place(place), atomically(order)),
            Op::Store { ref place, value, order } => {
                format!("store {}, {}{}", self.place(place), self.operand(value), atomically(order))
            }
            Op::Update { ref place, modify, value, order, .. } => {
                format!("update {}, {modify:?} {} ({order:?})", self.place(place), self.operand(value))
            }
            Op::CompareSwap { ref place, expected, desired, order, on_failure, .. } => {
                let values = self.operands([expected, desired]);
                format!("compare and swap {}, {values} ({order:?}, {on_failure:?})", self.place(place))
            }
            Op::Fence(order) => format!("fence ({order:?})"),
            Op::Membar(earlier, later) => format!("fence between {earlier:?} and {later:?}"),
            Op::Read(ref place, extent) => format!("read {}{}", self.place(place), self.extent(extent)),
            Op::Fill(ref place, extent, byte) => {
                format!("fill {}, {}{}", self.place(place), self.operand(byte), self.extent(extent))
            }
            Op::Copy { ref to, ref from, extent } => {
                format!("copy {}, {}{}", self.place(to), self.place(from), self.extent(extent))
            }
            Op::Allocate { size, zeroed, .. } => simple(if zeroed { "allocate zeroed" } else { "allocate" }, &[size]),
            Op::Free(pointer) => simple("free", &[pointer]),
            Op::Expire(ref place) => format!("expire {}", self.place(place)),
            Op::Call { callee, ref arguments, .. } => {
                let callee =
                    if let Callee::Value(function) = callee { self.operand(function) } else { "opaque".to_owned() };
                format!("call {callee}({})", self.operands(arguments.iter().map(|argument| argument.value)))
            }
            Op::Lock { lock, mode, busy, .. } => {
                let verb = if mode == LockMode::Shared { "lock for reading" } else { "lock" };
                format!("{}{}", if busy.is_some() { "try to " } else { "" }, simple(verb, &[lock]))
            }
            Op::Unlock(lock) => simple("unlock", &[lock]),
            Op::Wait { condition, lock, timeout, .. } => {
                simple(if timeout.is_some() { "timed wait" } else { "wait" }, &[condition, lock])
            }
            Op::OnceBegin { control, .. } => simple("begin once", &[control]),
            Op::OnceEnd(control) => simple("end once", &[control]),
            Op::Sync { op, object, value, .. } => simple(&format!("{op:?}"), &[object, value]),
            Op::Spawn { handle, function, argument } => {
                format!(
                    "start {}({}), with its handle at {}",
                    self.operand(function),
                    self.operand(argument),
                    self.operand(handle)
                )
            }
            Op::Join { thread, .. } => simple("join", &[thread]),
            Op::Register { function, ref arguments, role, key } => {
                let (function, arguments) = (self.operand(function), self.operands(arguments.iter().copied()));
                format!("register {function}({arguments}) as {role:?}, with the key {}", self.operand(key))
            }
            Op::SetJump { buffer, is_cleanup, .. } => {
                simple(if is_cleanup { "clean-up point" } else { "setjmp" }, &[buffer])
            }
        }
    }
}
