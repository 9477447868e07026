// What both kernels of Markovian iteration are told of a pass (see `Pass` and `Course`).

#macro course_params()
    // The paths.
    count: u32,
    first_substep: u32,
    end_substep: u32,
    // The substep that the tape and `increments` start with.
    tape_substep: u32,
    dt: f32,
    steps: u32,
    noise_path: u32,
    noise_pairs: u32,
    z_at: u32,
    share: f32,
    reach: f32,
    first_tilted: u32,
    exploring: u32,
    // The paths of one scenario of the common noise.
    members: u32,
#endmacro

#macro at_moved(body)
{{ body | replace("my.x[", "my.moved[") }}
#endmacro
