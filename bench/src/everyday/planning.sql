-- new text with four tables * 150
select count(*) as count{n} from visits v join patients p on p.id = v.patient join doctors d on d.id = v.doctor join clinics c on c.id = d.clinic where p.id = {n}
-- new text with ten tables * 30
select sum(j.score) as sum{n}
from forms.form10 a join forms.form9 b on b.id = a.previous join forms.form8 c on c.id = b.previous join forms.form7 d on d.id = c.previous
join forms.form6 e on e.id = d.previous join forms.form5 f on f.id = e.previous join forms.form4 g on g.id = f.previous
join forms.form3 h on h.id = g.previous join forms.form2 i on i.id = h.previous join forms.form1 j on j.id = i.previous where a.id = {n}
-- a different table each time * 120
select heading, score from forms.form{n} where previous = 8 order by id
-- unused outer joins * 150
select v.minutes from visits v left join patients p on p.id = v.patient left join doctors d on d.id = v.doctor left join clinics c on c.id = d.clinic where v.id = {n}
-- skewed value * 14
select count(*), min(born) from current_patients where clinic = {n}
-- bound from a subquery * 50
select count(*) from visits where starts > (select max(starts) from visits) - {n} * interval '1 hour'
-- second column of an index * 10
select count(*) from patients where surname = (select surname from patients where id = {n})
-- either of two indexes * 150
select count(*) from visits where patient = {n} or doctor = {n}
-- partial index * 200
select id from visits where state = 'booked' and doctor = {n} order by starts limit 5
