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
#call(i) each(rows.state - first)
        my.fine[{{ first }} + {{ i }}] = {{ table }}[path * {{ rows.state }}u + {{ first }}u + {{ i }}];
#if levels == 2
        my.coarse[{{ first }} + {{ i }}] = {{ table }}[(p.count + path) * {{ rows.state }}u + {{ first }}u + {{ i }}];
#endif
#endcall
    sync();
#endmacro

#macro store_copies(table, first)
#call(i) each(rows.state - first)
        {{ table }}[path * {{ rows.state }}u + {{ first }}u + {{ i }}] = my.fine[{{ first }} + {{ i }}];
#if levels == 2
        {{ table }}[(p.count + path) * {{ rows.state }}u + {{ first }}u + {{ i }}] = my.coarse[{{ first }} + {{ i }}];
#endif
#endcall
#endmacro

// A record is (X, t | Y | pair terms | Z). It has Z only if it is that wide.
#macro write_record()
        if substep.phase < p.recorded_phases {
            // The first `recorded_phases` substeps of each step have records.
            let step = (substep.half_step >> 1u) - p.tape_substep / {{ 2 * levels - 1 }}u;
            let record = ((step * p.recorded_phases + substep.phase) * p.count + path) * p.record_quads;
{{ write("x", rows.x, "records", "record") }}
{{ write("y", rows.y, "records", "record + " ~ rows.x ~ "u") }}
{{ write("field", rows.field, "records", "record + " ~ rows.state ~ "u") }}
            if p.record_quads == {{ rows.record }}u {
{{ write("z", rows.z, "records", "record + " ~ (rows.state + rows.field) ~ "u") }}
            }
        }
#endmacro

#macro read_record()
        let record = row * {{ rows.record }}u;
{{ read("x", rows.x, "records", "record") }}
{{ read("y", rows.y, "records", "record + " ~ rows.x ~ "u") }}
{{ read("field", rows.field, "records", "record + " ~ rows.state ~ "u") }}
{{ read("z", rows.z, "records", "record + " ~ (rows.state + rows.field) ~ "u") }}
#endmacro
