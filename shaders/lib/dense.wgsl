// Register tiles over the `weights` array, which every thread of a dispatch reads alike.
//
// A matrix is stored as 4 x 4 blocks of four quads. A tile keeps all of a layer's outputs in
// registers and loops over its input quads, so its text grows with the width, not the area.

// Declares `name0`, `name1`, ... as `count` consecutive quads of `weights`.
#macro fetch(name, count, at)
#for i in range(count)
#if share
#if i % 8 == 0
    let {{ name }}_mine{{ i // 8 }} = weights({{ at }} + {{ i }}u + lane);
#endif
    let {{ name }}{{ i }} = subgroupShuffle({{ name }}_mine{{ i // 8 }}, {{ i % 8 }}u);
#else
    let {{ name }}{{ i }} = weights({{ at }} + {{ i }}u);
#endif
#endfor
#endmacro

// Adds block(k, c) * `source`k, over k < `sources`, to each `sum`c with c < `sums`.
// Block (k, c) starts at quad `at + k * k_stride + c * c_stride`.
#macro multiply(sum, sums, source, sources, at, k_stride, c_stride, transposed)
    {
        var k = 0u;
        loop {
            // Selects keep the inputs in registers, where an index would spill them to memory.
            var x = {{ source }}0;
#for i in range(1, sources)
            x = select(x, {{ source }}{{ i }}, k == {{ i }}u);
#endfor
            let row = {{ at }} + k * {{ k_stride }}u;
#for c in range(sums)
#if share
#if c % 2 == 0
            let mine{{ c // 2 }} = weights(row + ({{ c }}u + (lane >> 2u)) * {{ c_stride }}u + (lane & 3u));
#endif
            let block{{ c }} = mat4x4f({% for j in range(4) %}subgroupShuffle(mine{{ c // 2 }}, {{ c % 2 * 4 + j }}u), {% endfor %});
#else
            let block{{ c }} = mat4x4f({% for j in range(4) %}weights(row + {{ c * c_stride + j }}u), {% endfor %});
#endif
#if transposed
            {{ sum }}{{ c }} += x * block{{ c }};
#else
            {{ sum }}{{ c }} += block{{ c }} * x;
#endif
#endfor
            // The test comes last: lavapipe runs a loop's body once more when it comes first.
            k++;
            if k == {{ sources }}u { break; }
        }
    }
#endmacro
