-- row by key * 500
select p.id, p.clinic, p.surname, p.contact, p.born, p.archived from patients p where p.id = {n} limit 21
-- sign in * 500
select id, surname from patients where lower(contact) = lower('PATIENT.' || {n} || '@mail' || {n} % 23 || '.test')
-- page by offset * 60
select id, patient, starts, state from visits order by starts desc limit 30 offset {n} * 30
-- page by key * 200
select id, surname from patients where (clinic, surname) > ({n}, 'M') order by clinic, surname, id limit 30
-- page with its parents * 200
select v.id, v.starts, p.surname, d.surname, c.title
from visits v join patients p on p.id = v.patient join doctors d on d.id = v.doctor left join clinics c on c.id = d.clinic
where v.doctor = {n} order by v.starts desc limit 10
-- distinct page over a join * 20
select distinct p.id, p.surname from patients p join visits v on v.patient = p.id where v.minutes > {n} order by p.id limit 20
-- page with its total * 10
select id, surname, count(*) over () from patients where not archived and born > date '1950-01-01' + {n} order by id limit 25
-- count for a pager * 40
select count(*) from (select p.id from patients p where p.clinic = {n} and not p.archived) counted
-- prefetch by list * 200
select visit, position, amount from charges where visit in ({n}, {n}1, {n}2, {n}3, {n}4, {n}5, {n}6, {n}7, {n}8, {n}9) order by 1, 2
-- annotated page * 100
select d.id, (select count(*) from visits v where v.doctor = d.id), exists (select from visits v where v.doctor = d.id and v.state = 'booked')
from doctors d where d.clinic = {n} order by d.id
-- latest three for each * 50
select p.id, v.id from patients p
cross join lateral (select id from visits where patient = p.id order by starts desc limit 3) v
where p.id between {n}00 and {n}99 order by 1, 2
-- optional filters * 100
select id from visits where (null::int is null or doctor = null) and ({n} is null or patient = {n}) and ('' = '' or state = '') order by id
-- search box * 10
select id, surname from patients where surname ilike '%ab%' or contact ilike '%.{n}77@%' order by surname, id limit 20
-- array overlap * 100
select count(*) from patients where allergies && array['a1{n}', 'a2{n}']
-- page of a union view * 100
select kind, id, moment from timeline where patient = {n} order by moment desc, id limit 10
-- view with a grouped join * 100
select v.id, b.total, b.lines from visits v left join bills b on b.visit = v.id where v.patient = {n} order by v.id
-- parents without children * 5
select id from patients p where id > {n} and not exists (select from lab_results r where r.patient = p.id) order by id limit 50
