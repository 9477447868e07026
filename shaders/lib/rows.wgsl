// Unrolled moves of whole rows, so that every index into a thread's own arrays is a constant.

// An array value holding `count` quads of the input `source`, from quad `at`.
#macro load(source, at, count)
array({% for i in range(count) %}{{ source }}({{ at }} + {{ i }}u), {% endfor %})
#endmacro

// Writes the first `count` entries of `values` to the output `target`, from quad `at`.
#macro store(target, at, values, count)
#for i in range(count)
    {{ target }}[{{ at }} + {{ i }}u] = {{ values }}[{{ i }}];
#endfor
#endmacro

// The chain rule through directly summed pair terms. A row of `given` holds `size` terms, then
// each one's derivative in X.
#macro add_given_derivatives(at, size, x_quads)
#call(i) each(x_quads if size else 0)
#for k in range(size)
        my.x_bar[{{ i }}] += my.field_bar[{{ k // 4 }}][{{ k % 4 }}] * given({{ at }} + {{ (size + 3) // 4 + k * x_quads }}u + {{ i }});
#endfor
#endcall
#endmacro
