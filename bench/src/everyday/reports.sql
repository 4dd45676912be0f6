-- takings by month and field
select date_trunc('month', v.starts), d.field, sum(c.amount), count(distinct v.patient)
from visits v join doctors d on d.id = v.doctor join charges c on c.visit = v.id group by 1, 2 order by 1, 2
-- pivot by state
select doctor % 50, count(*) filter (where state = 'held'), count(*) filter (where state = 'missed'), round(avg(minutes), 3) from visits group by 1 order by 1
-- rollup
select d.field, v.state, sum(v.minutes) from visits v join doctors d on d.id = v.doctor group by rollup (1, 2) order by 1, 2
-- percentiles
select code, percentile_disc(array[0.5, 0.9]) within group (order by amount) from charges group by code order by code limit 20
-- days between visits
select avg(gap), max(gap) from (select starts - lag(starts) over (partition by patient order by starts) as gap from visits) gaps
-- running balance
select max(balance) from (select sum(amount) over (order by visit, position) as balance from charges) balances
-- control chart
select count(*) from (
    select amount, avg(amount) over w as mean, stddev_samp(amount) over w as deviation from charges where visit <= 30000
    window w as (order by visit, position rows 100 preceding)
) chart where amount > mean + 1.5 * deviation
-- busiest week
select max(load) from (select sum(minutes) over (order by starts range interval '7 days' preceding) as load from visits) weeks
-- longer than its neighbours
select count(*) from (
    select minutes, max(minutes) over (order by id rows between 20 preceding and 20 following exclude current row) as others from visits where id <= 50000
) compared where minutes >= others
-- top three for each field
select field, id from (
    select d.field, d.id, rank() over (partition by d.field order by sum(v.minutes) desc, d.id) as place
    from doctors d join visits v on v.doctor = d.id group by d.id
) ranked where place <= 3 order by field, place
-- last visit of each patient
select sum(minutes) from (select distinct on (patient) minutes from visits order by patient, starts desc) latest
-- cohorts
with firsts as (select patient, min(starts) as began from visits group by patient)
select extract(year from began), extract(year from starts), count(distinct patient) from firsts join visits using (patient) group by 1, 2 order by 1, 2
-- calendar with empty days
select day::date, count(v.id) from generate_series(timestamptz '2022-01-01+00', '2022-12-31+00', '1 day') day
left join visits v on v.starts >= day and v.starts < day + interval '1 day' and v.state = 'missed' group by 1 order by 1
-- tree of regions * 5
with recursive below as (
    select id, 0 as depth from regions where id = {n} union all select r.id, depth + 1 from regions r join below b on r.within = b.id
) select depth, count(*) from below group by depth order by depth
-- set difference
select count(*) from (select patient from visits where state = 'missed' except select patient from lab_results) unseen
