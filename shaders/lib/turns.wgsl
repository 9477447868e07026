// Loads and stores that are rolled into a loop. lavapipe compiles each of them slowly, so one moves a
// quad in each of several *turns*. Every index into a thread's arrays stays a constant.

// Runs the body for each `turn` below `count`, and at least once. With no `count`, there is no loop.
#macro in_each_turn(count)
    {
        var turn = 0u;
#if count
        loop {
{{ caller() }}
            turn++;
            if turn >= {{ count }} + unknown_zero() { break; }
        }
#else
{{ caller() }}
#endif
    }
#endmacro

// That one of the `values` whose turn it is.
#macro of_turn(values)
{% for _ in values[1:] %}select({% endfor %}{{ values[0] }}{% for value in values[1:] %}, {{ value }}, turn == {{ loop.index }}u){% endfor %}
#endmacro

// A shift register: moves the entries of `array` from `first` to `end` down by one, and puts `value` last.
#macro shift_in(array, first, end, value)
#for i in range(first, end - 1)
        {{ array }}[{{ i }}] = {{ array }}[{{ i + 1 }}];
#endfor
        {{ array }}[{{ end - 1 }}] = {{ value }};
#endmacro
