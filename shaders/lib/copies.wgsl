// How path kernels move a path's two copies and its records (see substeps.wgsl).

// A quad of the copy that takes this substep.
#macro carried(index)
select(my.fine[{{ index }}], my.coarse[{{ index }}], substep.coarse)
#endmacro

// Gives that copy a new one, if `moves`.
#macro carry(index, value, moves)
        my.fine[{{ index }}] = select(my.fine[{{ index }}], {{ value }}, {{ moves }} && !substep.coarse);
#if levels == 2
        my.coarse[{{ index }}] = select(my.coarse[{{ index }}], {{ value }}, {{ moves }} && substep.coarse);
#endif
#endmacro

// Takes both copies from a table of levels x paths x (X, t | Y), or puts them back, from quad `first` on.
#macro load_copies(table, first)
#set copies = [["my.fine", "path"], ["my.coarse", "(p.count + path)"]][:levels]
#if team
#call(i) each(rows.state - first)
#for copy, row in copies
        {{ copy }}[{{ first }} + {{ i }}] = {{ table }}[{{ row }} * {{ rows.state }}u + {{ first }}u + {{ i }}];
#endfor
#endcall
    sync();
#else
#set turns = [rows.state - first, TURNS] | min
#call() in_each_turn(turns ~ "u" if turns > 1)
#for copy, row in copies
#for end in range(rows.state, first, -turns)
{{ shift_in(copy, [end - turns, first] | max, end, table ~ "[" ~ row ~ " * " ~ rows.state ~ "u + max(turn + " ~ end ~ "u, " ~ turns ~ "u) - " ~ turns ~ "u]") }}
#endfor
#endfor
#endcall
#endif
#endmacro

#macro store_copies(table, first)
#for copy, row in [["fine", "path"], ["coarse", "(p.count + path)"]][:levels]
{{ write_parts([[copy, first, rows.state - first]], table, row ~ " * " ~ rows.state ~ "u + " ~ first ~ "u", (rows.state - first) ~ "u") }}
#endfor
#endmacro

// A record is (X, t | Y | pair terms | Z). It has Z only if it is that wide.
#macro write_record()
        if substep.phase < p.recorded_phases {
            // The first `recorded_phases` substeps of each step have records.
            let step = (substep.half_step >> 1u) - p.tape_substep / {{ 2 * levels - 1 }}u;
            let record = ((step * p.recorded_phases + substep.phase) * p.count + path) * p.record_quads;
{{ write_parts([["x", 0, rows.x], ["y", 0, rows.y], ["field", 0, rows.field], ["z", 0, rows.z]], "records", "record", "p.record_quads") }}
        }
#endmacro

#macro read_record()
        let record = row * {{ rows.record }}u;
{{ read("x", rows.x, "records", "record") }}
{{ read("y", rows.y, "records", "record + " ~ rows.x ~ "u") }}
{{ read("field", rows.field, "records", "record + " ~ rows.state ~ "u") }}
{{ read("z", rows.z, "records", "record + " ~ (rows.state + rows.field) ~ "u") }}
#endmacro
