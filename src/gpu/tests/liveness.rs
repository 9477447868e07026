//! The most values that a thread of a shader holds at once: its need of registers, before any optimiser.
//!
//! A value lives from the statement that makes it to the last that uses it, and through the whole of any
//! loop that it enters from outside. A variable lives between its first and last mention in the same way.

use std::collections::HashMap;

use naga::valid::{FunctionInfo, ModuleInfo};
use naga::{AddressSpace, Block, Expression, Function, Handle, Module, Statement, TypeInner};

/// The peak in 32-bit values.
pub(super) fn private_values(module: &Module, info: &ModuleInfo) -> u32 {
    let globals = module.global_variables.iter().map(|(_, it)| it);
    let private = globals.filter(|it| it.space == AddressSpace::Private);
    let held: u32 = private
        .map(|it| values(module, &module.types[it.ty].inner))
        .sum();
    held + peak(
        module,
        info,
        &module.entry_points[0].function,
        info.get_entry_point(0),
    )
}

fn values(module: &Module, ty: &TypeInner) -> u32 {
    match ty {
        TypeInner::Pointer { .. } | TypeInner::ValuePointer { .. } => 0,
        _ => ty.size(module.to_ctx()).div_ceil(4),
    }
}

fn peak(module: &Module, info: &ModuleInfo, function: &Function, types: &FunctionInfo) -> u32 {
    let mut walk = Walk {
        function,
        now: 0,
        lives: HashMap::new(),
        calls: Vec::new(),
    };
    walk.block(&function.body);
    let mut live = vec![0; walk.now + 1];
    for (&value, &(first, last)) in &walk.lives {
        let size = match function.expressions[value] {
            Expression::LocalVariable(it) => {
                values(module, &module.types[function.local_variables[it].ty].inner)
            }
            // Parts and copies of other values take no room of their own.
            Expression::AccessIndex { .. }
            | Expression::Splat { .. }
            | Expression::Swizzle { .. } => 0,
            Expression::FunctionArgument(_) => 0,
            ref it if it.needs_pre_emit() => 0,
            _ => values(module, types[value].ty.inner_with(&module.types)),
        };
        live[first..last].iter_mut().for_each(|it| *it += size);
    }
    let mut callees = HashMap::new();
    for (at, callee) in walk.calls {
        let of_callee = || peak(module, info, &module.functions[callee], &info[callee]);
        live[at] += *callees.entry(callee).or_insert_with(of_callee);
    }
    live.into_iter().max().unwrap_or(0)
}

struct Walk<'a> {
    function: &'a Function,
    now: usize,
    lives: HashMap<Handle<Expression>, (usize, usize)>,
    calls: Vec<(usize, Handle<Function>)>,
}

impl Walk<'_> {
    fn mention(&mut self, value: Handle<Expression>) {
        self.lives.entry(value).or_insert((self.now, self.now)).1 = self.now;
        match self.function.expressions[value] {
            Expression::Access { base, .. } | Expression::AccessIndex { base, .. } => {
                self.mention(base)
            }
            Expression::Splat { value: of, .. } | Expression::Swizzle { vector: of, .. } => {
                self.mention(of)
            }
            _ => {}
        }
    }

    fn block(&mut self, block: &Block) {
        for statement in block {
            self.now += 1;
            match statement {
                Statement::Emit(range) => {
                    for value in range.clone() {
                        self.now += 1;
                        self.mention(value);
                        operands(&self.function.expressions[value])
                            .into_iter()
                            .for_each(|it| self.mention(it));
                    }
                }
                Statement::Block(inner) => self.block(inner),
                Statement::If { accept, reject, .. } => {
                    [accept, reject].into_iter().for_each(|it| self.block(it))
                }
                Statement::Switch { cases, .. } => cases.iter().for_each(|it| self.block(&it.body)),
                Statement::Loop {
                    body, continuing, ..
                } => {
                    let entered = self.now;
                    [body, continuing].into_iter().for_each(|it| self.block(it));
                    for (first, last) in self.lives.values_mut() {
                        if *first < entered && *last > entered {
                            *last = self.now;
                        }
                    }
                }
                Statement::Store { pointer, value } => [pointer, value]
                    .into_iter()
                    .for_each(|&it| self.mention(it)),
                Statement::Call {
                    function,
                    arguments,
                    result,
                } => {
                    self.calls.push((self.now, *function));
                    self.now += 1;
                    arguments
                        .iter()
                        .chain(result)
                        .for_each(|&it| self.mention(it));
                }
                Statement::Return { value: Some(value) } => self.mention(*value),
                _ => {}
            }
        }
    }
}

fn operands(expression: &Expression) -> Vec<Handle<Expression>> {
    match *expression {
        Expression::Compose { ref components, .. } => components.clone(),
        Expression::Access { index: it, .. }
        | Expression::Load { pointer: it }
        | Expression::Unary { expr: it, .. }
        | Expression::As { expr: it, .. }
        | Expression::Relational { argument: it, .. } => vec![it],
        Expression::Binary { left, right, .. } => vec![left, right],
        Expression::Select {
            condition,
            accept,
            reject,
        } => vec![condition, accept, reject],
        Expression::Math {
            arg,
            arg1,
            arg2,
            arg3,
            ..
        } => [Some(arg), arg1, arg2, arg3]
            .into_iter()
            .flatten()
            .collect(),
        _ => Vec::new(),
    }
}

#[test]
fn values_count_while_they_are_needed() {
    let peak_of = |body: &str| {
        let text = format!(
            "@group(0) @binding(0) var<storage, read_write> data: array<vec4f>;
             @compute @workgroup_size(1) fn main() {{ {body} }}"
        );
        let module = naga::front::wgsl::parse_str(&text).unwrap();
        let mut validator =
            naga::valid::Validator::new(naga::valid::ValidationFlags::all(), Default::default());
        private_values(&module, &validator.validate(&module).unwrap())
    };
    let in_turn = "let a = data[0]; data[1] = a; let b = data[2]; data[3] = b;";
    let together = "let a = data[0]; let b = data[2]; data[1] = a; data[3] = b;";
    let looped = "let a = data[0]; loop { data[1] = a; let b = data[2]; data[3] = b; break; }";
    assert_eq!([in_turn, together, looped].map(peak_of), [4, 8, 8]);
}
