//! Assembles a kernel's WGSL from its template in `shaders/`.
//!
//! Lines that start with `#`, and `{{ }}`, are MiniJinja: they fill in sizes and the problem's
//! expressions, and unroll tiles. Then `@input name` becomes a binding with the functions
//! `name(i) -> vec4f` and `name_bits(i) -> vec4u`, and `@output name` an `array<vec4f>`. `@own name quads`
//! declares an array of one row's, and `@held name quads` one in workgroup memory (`shaders/lib/team.wgsl`).

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::LazyLock;

use minijinja::syntax::SyntaxConfig;
use minijinja::value::Serde;
use minijinja::{Environment, UndefinedBehavior};

use super::array::MIRROR_WIDTH;
use super::team::Team;
use super::{Limits, Tiles};
use crate::expr::WGSL_MATH;

macro_rules! sources {
    ($($name:literal),*) => {
        [$((concat!($name, ".wgsl"), include_str!(concat!("../../shaders/", $name, ".wgsl")))),*]
    };
}

static TEMPLATES: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let macros = sources![
        "lib/turns",
        "lib/adam",
        "lib/broadcast",
        "lib/course",
        "lib/copies",
        "lib/networks",
        "lib/team",
        "lib/rows",
        "lib/dense",
        "lib/mlp",
        "lib/stream",
        "lib/subgroup"
    ]
    .map(|(_, text)| text);
    let includes = sources![
        "lib/activation",
        "lib/ansatz",
        "lib/entry",
        "lib/finite",
        "lib/grid",
        "lib/grid_step",
        "lib/reduce",
        "lib/substeps",
        "lib/threefry",
        "lib/tile"
    ];
    let kernels = sources![
        "adam",
        "adjoint",
        "blend",
        "bridge",
        "descend",
        "feedback",
        "fit",
        "gradient",
        "grid_backward",
        "grid_forward",
        "grid_moments",
        "halve",
        "map",
        "merge",
        "moments",
        "mutual",
        "pairs",
        "peak",
        "predict",
        "random",
        "rank",
        "regress",
        "rollout",
        "scenario",
        "shocks",
        "start",
        "strata",
        "tally",
        "targets",
        "terminal",
        "totals"
    ];

    let mut environment = Environment::new();
    let syntax = SyntaxConfig::builder()
        .line_statement_prefix("#")
        .keep_trailing_newline(true)
        .build();
    environment.set_syntax(syntax.expect("the delimiters are distinct"));
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    let includes = includes.map(|(name, text)| (name, text.to_owned()));
    let kernels = kernels.map(|(name, text)| {
        let macros = macros.concat();
        (
            name,
            format!("{macros}{text}\n#include \"lib/entry.wgsl\"\n"),
        )
    });
    for (name, text) in includes.into_iter().chain(kernels) {
        let added = environment.add_template_owned(name, text);
        added.unwrap_or_else(|error| panic!("shaders/{name} is malformed: {error}"));
    }
    environment
});

/// A kernel's full text, with the interface that the text itself declares.
#[derive(Debug, Clone)]
pub(crate) struct Shader {
    /// The name that profiles show.
    pub name: String,
    pub text: String,
    pub workgroup: usize,
    /// The threads that take one of the rows that a dispatch is asked for.
    pub team: usize,
    /// The fields of its `Params`, and whether each is an f32 rather than a u32.
    pub params: Vec<(String, bool)>,
    /// Whether those are in a storage buffer, and not a uniform one.
    pub stores_params: bool,
    /// Its arrays from binding 1 on, and whether each is an output.
    pub arrays: Vec<(String, bool)>,
}

impl Shader {
    /// The threads of a workgroup that reduces: the most that every adapter allows.
    pub const REDUCING: usize = 256;
    /// The quads that one load or store in the text moves, in a loop (`shaders/lib/turns.wgsl`).
    pub const TURNS: usize = 8;

    pub fn writes(&self, array: &str) -> bool {
        self.arrays
            .iter()
            .any(|(name, is_output)| *is_output && name == array)
    }

    /// Fills in `shaders/{file}.wgsl`. If `context` has a key `share`, the kernel can share loads,
    /// and does so where `tiles` allow it. The same goes for `widest`, its widest layer in quads, and teams.
    /// A kernel that `reduces` gets a whole workgroup for each row (`shaders/lib/reduce.wgsl`).
    pub fn assemble(
        tiles: &Tiles,
        limits: &Limits,
        file: &str,
        name: &str,
        mut context: serde_json::Value,
    ) -> Self {
        let share = tiles.share && context.get("share").is_some();
        context["share"] = share.into();
        // Present even where it was not given.
        context["subgroup"] = (context["subgroup"] == true).into();
        let reduces = context["reduces"].as_u64().unwrap_or(0);
        context["reduces"] = reduces.into();
        context["mirror"] = tiles.mirror.into();
        let stores_params = tiles.mirror || context["stores_params"] == true;
        context["stores_params"] = stores_params.into();
        context["broadcast_quads"] = tiles.broadcast_quads.into();
        context["TURNS"] = Self::TURNS.into();
        context["groups_per_row"] = limits.groups.into();
        let widest = context["widest"].as_u64().filter(|_| tiles.teams && !share);
        let mut render = |team: Option<Team>| {
            let workgroup = match team {
                Some(team) => team.rooms * team.members,
                None if reduces > 0 => Self::REDUCING,
                None if share => 8,
                None => tiles.workgroup,
            };
            (context["team"], context["workgroup"]) = (serde_json::json!(team), workgroup.into());
            let rendered = TEMPLATES
                .get_template(&format!("{file}.wgsl"))
                .and_then(|template| template.render(Serde(&context)))
                .unwrap_or_else(|error| panic!("shaders/{file}.wgsl is malformed: {error:#}"));
            (rendered, workgroup)
        };
        let team = widest.and_then(|widest| {
            let probe = render(Some(Team::PROBE)).0;
            let [own, held] = ["@own ", "@held "]
                .map(|kind| declared(&probe, kind).map(|(_, quads)| quads).sum());
            Team::fitting(own, held, widest as usize)
        });
        let (rendered, workgroup) = render(team);
        let rendered = with_own_arrays(&rendered, team.is_some());

        let mut text = String::from(WGSL_MATH);
        let mut arrays = Vec::new();
        for line in rendered.lines() {
            let binding = arrays.len() + 1;
            if let Some(input) = line.strip_prefix("@input ") {
                text += &declare_input(input, binding, tiles.mirror);
                arrays.push((input.to_owned(), false));
            } else if let Some(output) = line.strip_prefix("@output ") {
                let (output, quad) = output.split_once(": ").unwrap_or((output, "vec4f"));
                let variable = format!("var<storage, read_write> {output}: array<{quad}>");
                let _ = writeln!(text, "@group(0) @binding({binding}) {variable};");
                arrays.push((output.to_owned(), true));
            } else if !line.trim().is_empty() {
                let _ = writeln!(text, "{line}");
            }
        }
        Self {
            name: name.to_owned(),
            params: params_of(&rendered),
            stores_params,
            text,
            workgroup,
            team: team.map_or(if reduces > 0 { workgroup } else { 1 }, |team| team.members),
            arrays,
        }
    }
}

/// The name and the quads on each line that starts with `kind`.
fn declared<'a>(text: &'a str, kind: &'a str) -> impl Iterator<Item = (&'a str, usize)> {
    text.lines().filter_map(move |line| {
        let (name, quads) = line.strip_prefix(kind)?.split_once(' ')?;
        Some((name, quads.parse().ok()?))
    })
}

/// Makes each `my.name` a private array, or a part of a team's room.
fn with_own_arrays(text: &str, in_teams: bool) -> String {
    let (mut result, mut offsets, mut end) = (String::new(), HashMap::new(), 0);
    for (name, quads) in declared(text, "@own ") {
        offsets.insert(name, end);
        end += quads;
        if !in_teams {
            let _ = writeln!(result, "var<private> my_{name}: array<vec4f, {quads}>;");
        }
    }
    for (name, quads) in declared(text, "@held ") {
        let _ = writeln!(result, "var<workgroup> {name}: array<vec4f, {quads}>;");
    }
    for line in text
        .lines()
        .filter(|line| !line.starts_with("@own ") && !line.starts_with("@held "))
    {
        let mut parts = line.split("my.");
        result += parts.next().unwrap_or_default();
        for part in parts {
            let _ = match part
                .split_once('[')
                .and_then(|(name, rest)| Some((offsets.get(name)?, rest)))
            {
                Some((offset, rest)) if in_teams => {
                    write!(result, "rooms[room + {offset}u + {rest}")
                }
                _ => write!(result, "my_{part}"),
            };
        }
        result.push('\n');
    }
    result
}

fn declare_input(name: &str, binding: usize, mirrored: bool) -> String {
    let (variable, load) = if mirrored {
        let (mask, shift) = (MIRROR_WIDTH - 1, MIRROR_WIDTH.ilog2());
        (
            format!("var {name}_source: texture_storage_2d<rgba32uint, read>"),
            format!("textureLoad({name}_source, vec2u(i & {mask}u, i >> {shift}u))"),
        )
    } else {
        (
            format!("var<storage, read> {name}_source: array<vec4u>"),
            format!("{name}_source[i]"),
        )
    };
    format!(
        "@group(0) @binding({binding}) {variable};\n\
         fn {name}_bits(i: u32) -> vec4u {{ return {load}; }}\n\
         fn {name}(i: u32) -> vec4f {{ return bitcast<vec4f>({name}_bits(i)); }}\n"
    )
}

/// Reading the layout from the shader leaves no second copy to keep in step.
fn params_of(text: &str) -> Vec<(String, bool)> {
    text.lines()
        .skip_while(|line| *line != "struct Params {")
        .take_while(|line| *line != "}")
        .filter(|line| !line.trim_start().starts_with("//"))
        .filter_map(|line| line.trim().split_once(": "))
        .map(|(name, kind)| (name.to_owned(), kind == "f32,"))
        .collect()
}
